//! What a tag means for a run that starts now.

use std::sync::Arc;

use runnel_control::db::params;
use runnel_flow::Timestamp;
use serde_json::{Map, Value};
use ulid::Ulid;

use crate::encoding::from_text;
use crate::error::refuse;
use crate::journal::{Audience, Start};
use crate::{Error, Result, Tx, deployments, env};

/// A tag's version, with its variables and environment merged.
#[derive(Clone, Debug)]
pub struct Binding {
    /// The flow.
    pub flow: Arc<str>,
    /// The tag.
    pub tag: Arc<str>,
    /// The version.
    pub version: u32,
    vars: Arc<Value>,
    env: Arc<Value>,
}

impl Binding {
    /// Describes a run that has no trigger, session, parent or audience.
    pub fn start(&self, id: Ulid, now: Timestamp, trigger: Arc<Value>) -> Start {
        Start {
            id,
            flow: self.flow.clone(),
            version: self.version,
            tag: self.tag.clone(),
            trigger_id: None,
            session: None,
            ancestors: Vec::new(),
            retries: Vec::new(),
            audience: Audience::Nobody,
            queued_at: now,
            trigger,
            vars: self.vars.clone(),
            env: self.env.clone(),
        }
    }
}

/// Resolves a tag. Its overrides win over the flow's defaults and the tenant's environment.
pub fn resolve(tx: &mut Tx, flow: &str, name: &str) -> Result<Binding> {
    let mut tag = super::get(tx, flow, name)?;
    let Some(version) = tag.version else {
        let message = format!(
            "tag `{name}` of flow `{flow}` has no version yet; give it one with `runnel tag move {flow} {name} latest`"
        );
        return refuse("TAG_NOT_FOUND", message);
    };
    let sql = "SELECT archived, variables, env_names FROM deployment WHERE flow = ? AND version = ?";
    let mut row = tx
        .query_one(sql, params![flow, version])?
        .ok_or_else(|| Error::Corrupt(format!("tag `{name}` points nowhere")))?;
    if row.next()? {
        return Err(deployments::archived(flow, version).into());
    }
    let mut vars: Map<String, Value> = from_text(row.next()?)?;
    vars.extend(tag.variables);
    let mut env = Map::new();
    for key in from_text::<Vec<String>>(row.next()?)? {
        let value = match tag.env.remove(&key) {
            Some(value) => Some(value),
            None => env::get(tx, &key)?,
        };
        env.insert(key, value.into());
    }
    Ok(Binding { flow: flow.into(), tag: name.into(), version, vars: Arc::new(vars.into()), env: Arc::new(env.into()) })
}
