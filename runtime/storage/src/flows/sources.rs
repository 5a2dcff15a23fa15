//! The files that each version was deployed from. Versions share a file whose content is the same.

use std::collections::BTreeMap;

use runnel_db::{Row, params};
use runnel_flow::FlowSources;
use runnel_types::{Code, packed};
use sha2::{Digest, Sha256};
use ulid::Ulid;

use crate::deployments::Deployment;
use crate::error::refuse;
use crate::{Error, Result, Tx, components};

const FORMAT_VERSION: u8 = 1;

/// One file of a version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// The path relative to the project, as the deploy gave it. Nothing has checked that it stays inside a folder.
    pub path: String,
    /// The SHA-256 of the content, in hex.
    pub digest: String,
    /// Whether the file is a component, and not a flow or tables file.
    pub is_component: bool,
}

/// The files of a deploy, hashed and packed before the writer is needed.
#[derive(Debug, Default)]
pub struct NewSources {
    /// The files of each flow, sorted by path.
    by_flow: BTreeMap<String, Vec<Source>>,
    /// The packed content of the flow and tables files, by digest.
    contents: BTreeMap<String, Vec<u8>>,
}

impl NewSources {
    /// Prepares the files of a project. `components` has the digest of each component, by its path.
    pub fn new(flows: BTreeMap<String, FlowSources<'_>>, components: &BTreeMap<String, String>) -> Self {
        let (mut new, mut digests) = (Self::default(), BTreeMap::new());
        for (flow, sources) in flows {
            let mut by_path = BTreeMap::new();
            for file in sources.files {
                let digest = digests.entry(&file.path).or_insert_with(|| {
                    let digest = hex::encode(Sha256::digest(&file.bytes));
                    new.contents.insert(digest.clone(), packed::pack(FORMAT_VERSION, &file.bytes));
                    digest
                });
                by_path.insert(file.path.clone(), (digest.clone(), false));
            }
            for path in sources.components {
                by_path.extend(components.get(&path).map(|digest| (path, (digest.clone(), true))));
            }
            let source = |(path, (digest, is_component))| Source { path, digest, is_component };
            new.by_flow.insert(flow, by_path.into_iter().map(source).collect());
        }
        new
    }

    /// Makes these the files of a version. A deploy that changes only comments replaces those that the version had.
    pub fn store(&self, tx: &mut Tx, deployment: &Deployment) -> Result<()> {
        let Some(sources) = self.by_flow.get(&deployment.flow) else { return Ok(()) };
        if *sources == stored(tx, deployment.id)? {
            return Ok(());
        }
        delete(tx, deployment.id)?;
        for Source { path, digest, is_component } in sources {
            let sql = "INSERT INTO deployment_source VALUES (?, ?, ?, ?)";
            tx.execute(sql, params![deployment.id, path, digest, *is_component])?;
            if let Some(content) = self.contents.get(digest)
                && tx.query_one("SELECT 1 FROM source_file WHERE digest = ?", params![digest])?.is_none()
            {
                tx.execute("INSERT INTO source_file VALUES (?, ?)", params![digest, content.as_slice()])?;
            }
        }
        Ok(())
    }
}

/// Lists the files of a version, by path.
pub fn list(tx: &mut Tx, Deployment { id, flow, version, .. }: &Deployment) -> Result<Vec<Source>> {
    let sources = stored(tx, *id)?;
    if sources.is_empty() {
        let message = format!(
            "{flow} v{version} was deployed by a release of Runnel that kept no files; deploy its files again to \
             store them, or read the compiled flow with `runnel deployment get {flow} v{version} --json`"
        );
        return refuse(Code::NOT_FOUND, message);
    }
    Ok(sources)
}

/// Reads a flow file, a tables file or a component. `charge` is told the size before the content is in memory.
pub fn content(tx: &mut Tx, digest: &str, charge: impl FnOnce(usize) -> Result<()>) -> Result<Vec<u8>> {
    if let Some(mut row) = tx.query_one("SELECT content FROM source_file WHERE digest = ?", params![digest])? {
        let content: Vec<u8> = row.next()?;
        charge(packed::unpacked_len(&content))?;
        let (_, bytes) = packed::unpack(&content).map_err(|error| Error::Corrupt(format!("file {digest}: {error}")))?;
        return Ok(bytes);
    }
    let sql = "SELECT coalesce(sum(length(content)), 0) FROM component_part WHERE digest = ?";
    let bytes = tx.query_one(sql, params![digest])?.map_or(Ok(0), |mut row| row.next::<i64>())?;
    charge(bytes.unsigned_abs() as usize)?;
    components::content(tx, digest)
}

fn stored(tx: &mut Tx, deployment: Ulid) -> Result<Vec<Source>> {
    let sql = "SELECT CAST(path AS BLOB), digest, is_component FROM deployment_source
               WHERE deployment_id = ? ORDER BY path";
    let read = |mut row: Row| Ok(Source { path: row.next()?, digest: row.next()?, is_component: row.next()? });
    tx.query(sql, params![deployment])?.into_iter().map(read).collect()
}

/// Deletes the files of a version, apart from the content that other versions share.
pub(super) fn delete(tx: &mut Tx, deployment: Ulid) -> Result<()> {
    let sql = "DELETE FROM source_file WHERE digest IN (SELECT digest FROM deployment_source WHERE deployment_id = ?1)
               AND NOT EXISTS (SELECT 1 FROM deployment_source
                               WHERE digest = source_file.digest AND deployment_id != ?1)";
    tx.execute(sql, params![deployment])?;
    tx.execute("DELETE FROM deployment_source WHERE deployment_id = ?", params![deployment])?;
    Ok(())
}
