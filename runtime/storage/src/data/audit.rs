//! The audit trail of writes to the store and the links. An entry is committed together with its write, and never holds
//! the stored value.

use runnel_db::params;
use runnel_types::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::{Page, check, execution_of, paging};
use crate::encoding::{from_text, to_text};
use crate::{Actor, Operation, Result, Tx, retention};

/// The record of one write to the store or the links.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DataAuditEntry {
    /// When the write was made.
    pub at: Timestamp,
    /// The operation, such as `store.set`.
    pub action: String,
    /// The namespace that was written to.
    pub namespace: String,
    /// The key, for a write to the store.
    pub key: Option<String>,
    /// The run that made the write, if a node made it.
    pub execution_id: Option<Ulid>,
    /// The name of the API key that made the write, if a client made it.
    pub api_key: Option<String>,
    /// The operation's result. For links it also holds both ends and the relation.
    pub details: Value,
}

/// Selects the writes that [`List`] returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The writes to the store.
    Store,
    /// The writes to the links.
    Links,
}

/// Lists writes, newest first.
#[derive(Clone, Debug)]
pub struct List {
    /// Whether to list the writes to the store or those to the links.
    pub subject: Subject,
    /// If set, only writes in this namespace are listed.
    pub namespace: Option<String>,
    /// If set, only writes to this key of the store are listed.
    pub key: Option<String>,
    /// The most items to return, from 1 to 200. The default is 100.
    pub limit: Option<u32>,
    /// The `next_cursor` of the previous page.
    pub cursor: Option<String>,
}

impl Operation for List {
    type Output = Page<DataAuditEntry>;
    const NAME: &'static str = "audit.list";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Page<DataAuditEntry>> {
        let before = paging::decode_cursor(Self::NAME, &self.cursor)?.unwrap_or(i64::MAX);
        let namespace = check::optional_name("namespace", &self.namespace)?;
        let key = check::optional_name("key", &self.key)?;
        let actions = match self.subject {
            Subject::Store => "store.*",
            Subject::Links => "links.*",
        };
        let select = "SELECT at, action, namespace, key, execution, key_name, details, seq FROM data_audit
            WHERE seq < ?1 AND action GLOB ?2 AND (?3 IS NULL OR namespace = ?3) AND (?4 IS NULL OR key = ?4)
            ORDER BY seq DESC LIMIT ?5";
        let limit = paging::limit(self.limit, paging::MAX_ITEMS)?;
        paging::fetch(tx, select, &params![before, actions, namespace, key], limit)?.into_page(Self::NAME, |mut row| {
            let entry = DataAuditEntry {
                at: row.next()?,
                action: row.next()?,
                namespace: row.next()?,
                key: row.next()?,
                execution_id: row.next()?,
                api_key: row.next()?,
                details: from_text(row.next()?)?,
            };
            Ok((entry, row.next::<i64>()?))
        })
    }
}

pub(crate) fn record<O: Operation>(
    tx: &mut Tx,
    actor: &Actor,
    namespace: &str,
    key: Option<&str>,
    details: &impl Serialize,
) -> Result<()> {
    let key_name = match actor {
        Actor::Key { name, .. } => Some(name),
        Actor::Run { .. } => None,
    };
    let details = to_text(details)?;
    retention::count_row(tx, namespace.len() + key.map_or(0, str::len) + details.len());
    let values = params![tx.now(), O::NAME, namespace, key, execution_of(actor), key_name, details];
    tx.execute("INSERT INTO data_audit VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", values)?;
    Ok(())
}
