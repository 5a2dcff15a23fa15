//! Tags, which are movable names for the versions of a flow, and the history of their changes.
//!
//! A deploy moves `latest`, and the API creates, moves, splits and deletes tags. To start a run, the host calls
//! [`resolve`] for the tag's [`Binding`], which picks the run's version, variables and environment.

mod binding;
pub mod canary;
mod history;
pub mod split;

use std::collections::BTreeMap;

pub(crate) use binding::keep_session_version;
pub use binding::{Binding, resolve, resolve_for_caller};
pub use history::{Change, Detail, TagEvent, history};
use runnel_db::{Row, params};
pub use runnel_flow::RateLimit;
use runnel_types::{Code, Timestamp, did_you_mean};
use serde_json::{Map, Value};

use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::{Result, Tx, deployments};

/// The tag that every deploy moves.
pub const LATEST: &str = "latest";
const PREDEFINED: [&str; 3] = [LATEST, "staging", "production"];
/// The longest name of a tag. Names appear in URLs and tables, so they are kept short.
const MAX_NAME_LENGTH: usize = 64;
const SELECT: &str = "SELECT flow, name, version, env, variables, created_at, updated_at, rate_limit,
                             (SELECT archived FROM deployment WHERE flow = tag.flow AND version = tag.version)
                      FROM tag";

/// The kind of a tag, which decides whether it can be moved or deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TagKind {
    /// `latest`, `staging` and `production` move but cannot be deleted.
    Predefined,
    /// `v1`, `v2` and so on are locked to their versions.
    Version,
    /// Any other tag can be moved and deleted.
    Custom,
}

impl TagKind {
    /// Returns the kind of the tag with this name.
    pub fn of(name: &str) -> Self {
        match name.strip_prefix('v') {
            Some(digits) if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) => Self::Version,
            _ if PREDEFINED.contains(&name) => Self::Predefined,
            _ => Self::Custom,
        }
    }

    /// Returns the name that the API uses for this kind.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Predefined => "predefined",
            Self::Version => "version",
            Self::Custom => "custom",
        }
    }
}

/// A name for a version of a flow.
#[derive(Clone, Debug)]
pub struct Tag {
    /// The flow's name.
    pub flow: String,
    /// The tag's name.
    pub name: String,
    /// Whether the tag can be moved or deleted.
    pub kind: TagKind,
    /// The version that the tag points at. It is `None` for `staging` and `production` until they are first moved.
    pub version: Option<u32>,
    /// Whether that version is archived, so that the tag starts no runs.
    pub archived: bool,
    /// Values that override the tenant's `env`.
    pub env: BTreeMap<String, String>,
    /// Values that override the flow's `variables`.
    pub variables: Map<String, Value>,
    /// When the tag was created.
    pub created_at: Timestamp,
    /// When the tag was last moved or changed.
    pub updated_at: Timestamp,
    /// The limit on webhook requests to this tag.
    pub rate_limit: Option<RateLimit>,
    /// The split that sends a share of the tag's runs to a second version.
    pub split: Option<split::Split>,
}

/// Changes to a tag's overrides. Overrides that are not named stay as they are.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// Values of `env` to set.
    pub env: BTreeMap<String, String>,
    /// Variables to set.
    pub variables: Map<String, Value>,
    /// The names in `env` whose overrides are removed.
    pub unset_env: Vec<String>,
    /// The variables whose overrides are removed.
    pub unset_variables: Vec<String>,
    /// A rate limit to set, or `Some(None)` to remove the limit.
    pub rate_limit: Option<Option<RateLimit>>,
}

fn from_row(tx: &mut Tx, mut row: Row) -> Result<Tag> {
    let (flow, name): (String, String) = (row.next()?, row.next()?);
    let kind = TagKind::of(&name);
    Ok(Tag {
        split: if kind == TagKind::Version { None } else { split::of_tag(tx, &flow, &name)? },
        kind,
        flow,
        name,
        version: row.next()?,
        env: from_text(row.next()?)?,
        variables: from_text(row.next()?)?,
        created_at: row.next()?,
        updated_at: row.next()?,
        rate_limit: row.next::<Option<String>>()?.map(|text| text.parse()).transpose()?,
        archived: row.next::<Option<bool>>()?.unwrap_or_default(),
    })
}

fn find(tx: &mut Tx, flow: &str, name: &str) -> Result<Option<Tag>> {
    let row = tx.query_one(&format!("{SELECT} WHERE flow = ? AND name = ?"), params![flow, name])?;
    row.map(|row| from_row(tx, row)).transpose()
}

/// Finds a tag.
pub fn get(tx: &mut Tx, flow: &str, name: &str) -> Result<Tag> {
    if let Some(tag) = find(tx, flow, name)? {
        return Ok(tag);
    }
    let tags = list(tx, flow)?;
    let named = tags.iter().filter(|tag| tag.kind != TagKind::Version).map(|tag| tag.name.as_str());
    let remedy = match did_you_mean(name, named) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("`runnel tag list {flow}` shows its tags"),
    };
    refuse(Code::TAG_NOT_FOUND, format!("flow `{flow}` has no tag `{name}`; {remedy}"))
}

/// Lists a flow's tags: predefined, custom, then versions, newest first.
pub fn list(tx: &mut Tx, flow: &str) -> Result<Vec<Tag>> {
    deployments::require_flow(tx, flow)?;
    let rows = tx.query(&format!("{SELECT} WHERE flow = ? ORDER BY name"), params![flow])?;
    let mut tags = rows.into_iter().map(|row| from_row(tx, row)).collect::<Result<Vec<_>>>()?;
    tags.sort_by_key(|tag| match tag.kind {
        TagKind::Predefined => (0, None),
        TagKind::Custom => (1, None),
        TagKind::Version => (2, Some(std::cmp::Reverse(tag.version))),
    });
    Ok(tags)
}

/// Creates a custom tag, or gives `staging` or `production` its first version. `target` is a version or a tag.
pub fn create(tx: &mut Tx, flow: &str, name: &str, target: &str, by: &str) -> Result<Tag> {
    check_name(name)?;
    if TagKind::of(name) == TagKind::Version || name.parse::<u32>().is_ok() {
        return refuse(Code::VALIDATION_ERROR, format!("names like `{name}` are kept for versions; choose another"));
    }
    let version = target_version(tx, flow, target)?;
    if find(tx, flow, name)?.is_some_and(|tag| tag.version.is_some()) {
        return refuse(
            Code::ALREADY_EXISTS,
            format!("flow `{flow}` has a tag `{name}`; move it with `runnel tag move {flow} {name} {target}`"),
        );
    }
    set_version(tx, flow, name, version, by)?;
    get(tx, flow, name)
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.len() > MAX_NAME_LENGTH
        || !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        || !name.bytes().all(allowed)
    {
        let message = format!(
            "`{name}` cannot name a tag; start with a letter or digit and use up to {MAX_NAME_LENGTH} of those, `-`, `_` and `.`"
        );
        return refuse(Code::VALIDATION_ERROR, message);
    }
    Ok(())
}

/// Points a tag at another version, and ends its split. `target` is a version or a tag.
pub fn move_to(tx: &mut Tx, flow: &str, name: &str, target: &str, by: &str) -> Result<Tag> {
    let tag = get(tx, flow, name)?;
    if tag.kind == TagKind::Version {
        return refuse(
            Code::TAG_LOCKED,
            format!("tag `{name}` is locked to its version; move another tag, such as `production`"),
        );
    }
    let version = target_version(tx, flow, target)?;
    split::end(tx, &tag, by)?;
    set_version(tx, flow, name, version, by)?;
    get(tx, flow, name)
}

/// Deletes a custom tag. Triggers that are bound to it stop until it is created again.
pub fn delete(tx: &mut Tx, flow: &str, name: &str, by: &str) -> Result<()> {
    let tag = get(tx, flow, name)?;
    if tag.kind != TagKind::Custom {
        return refuse(
            Code::TAG_LOCKED,
            format!("`{name}` is a {} tag; only custom tags can be deleted", tag.kind.as_str()),
        );
    }
    split::end(tx, &tag, by)?;
    tx.execute("DELETE FROM tag WHERE flow = ? AND name = ?", params![flow, name])?;
    history::record(tx, flow, name, Change::Deleted, (tag.version, None), by)
}

/// Deletes all the tags of a flow that is being deleted.
pub(crate) fn delete_all(tx: &mut Tx, flow: &str, by: &str) -> Result<()> {
    for tag in list(tx, flow)?.iter().filter(|tag| tag.kind != TagKind::Version && tag.version.is_some()) {
        split::end(tx, tag, by)?;
        history::record(tx, flow, &tag.name, Change::Deleted, (tag.version, None), by)?;
    }
    tx.execute("DELETE FROM tag WHERE flow = ?", params![flow])?;
    Ok(())
}

/// Changes a tag's overrides.
pub fn update(tx: &mut Tx, flow: &str, name: &str, overrides: Overrides, by: &str) -> Result<Tag> {
    let mut tag = get(tx, flow, name)?;
    tag.env.retain(|key, _| !overrides.unset_env.contains(key));
    tag.variables.retain(|key, _| !overrides.unset_variables.contains(key));
    overrides.env.keys().try_for_each(|key| crate::env::check_name("an environment variable", key))?;
    tag.env.extend(overrides.env);
    tag.variables.extend(overrides.variables);
    let (env, variables, now) = (to_text(&tag.env)?, to_text(&tag.variables)?, tx.now());
    crate::env::check_size(tx, "a tag's overrides", env.len() + variables.len())?;
    let sql = "UPDATE tag SET env = ?, variables = ?, rate_limit = ?, updated_at = ? WHERE flow = ? AND name = ?";
    let rate_limit = overrides.rate_limit.unwrap_or(tag.rate_limit).map(|limit| limit.to_string());
    tx.execute(sql, params![env, variables, rate_limit, now, flow, name])?;
    history::record(tx, flow, name, Change::Updated, (tag.version, tag.version), by)?;
    get(tx, flow, name)
}

pub(crate) fn mark_deployed(tx: &mut Tx, flow: &str, version: u32, by: &str) -> Result<()> {
    let now = tx.now();
    for name in PREDEFINED {
        tx.execute(
            "INSERT OR IGNORE INTO tag (flow, name, created_at, updated_at) VALUES (?1, ?2, ?3, ?3)",
            params![flow, name, now],
        )?;
    }
    set_version(tx, flow, &format!("v{version}"), version, by)?;
    set_version(tx, flow, LATEST, version, by)
}

fn target_version(tx: &mut Tx, flow: &str, target: &str) -> Result<u32> {
    let version = match target.strip_prefix('v').unwrap_or(target).parse() {
        Ok(version) => version,
        Err(_) => resolve(tx, flow, target)?.version,
    };
    if deployments::get(tx, flow, version)?.archived {
        return Err(deployments::archived(flow, version).into());
    }
    Ok(version)
}

fn set_version(tx: &mut Tx, flow: &str, name: &str, version: u32, by: &str) -> Result<()> {
    let tag = find(tx, flow, name)?;
    let from = tag.as_ref().and_then(|tag| tag.version);
    if from == Some(version) {
        return Ok(());
    }
    tag.iter().try_for_each(|tag| split::end(tx, tag, by))?;
    let now = tx.now();
    tx.execute(
        "INSERT INTO tag (flow, name, version, created_at, updated_at) VALUES (?1, ?2, ?3, ?4, ?4)
         ON CONFLICT (flow, name) DO UPDATE SET version = ?3, updated_at = ?4",
        params![flow, name, version, now],
    )?;
    history::record(
        tx,
        flow,
        name,
        if from.is_some() { Change::Moved } else { Change::Created },
        (from, Some(version)),
        by,
    )
}
