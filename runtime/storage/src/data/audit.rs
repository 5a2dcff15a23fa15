//! The trail of writes to the store and the links. An entry commits with its write, and holds no stored value.

use runnel_db::params;
use runnel_types::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::{Page, check, execution_of, paging};
use crate::encoding::{from_text, to_text};
use crate::{Actor, Operation, Result, Tx};

/// One write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// When it was made.
    pub at: Timestamp,
    /// The operation, such as `store.set`.
    pub action: String,
    /// Where it was made.
    pub namespace: String,
    /// The key, for a write to the store.
    pub key: Option<String>,
    /// The run that made it, if a node did.
    pub execution_id: Option<Ulid>,
    /// The name of the API key that made it, if a client did.
    pub api_key: Option<String>,
    /// The operation's result, and for links their ends and relation.
    pub details: Value,
}

/// Whose writes to list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// Those of the store.
    Store,
    /// Those of the links.
    Links,
}

/// Lists writes, newest first.
#[derive(Clone, Debug)]
pub struct List {
    /// The store or the links.
    pub subject: Subject,
    /// Only writes in this namespace.
    pub namespace: Option<String>,
    /// Only writes to this key of the store.
    pub key: Option<String>,
    /// 1 to 200; defaults to 100.
    pub limit: Option<u32>,
    /// The cursor of the page before.
    pub cursor: Option<String>,
}

impl Operation for List {
    type Output = Page<Entry>;
    const NAME: &'static str = "audit.list";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Page<Entry>> {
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
            let entry = Entry {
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
    let values = params![tx.now(), O::NAME, namespace, key, execution_of(actor), key_name, to_text(details)?];
    tx.execute("INSERT INTO data_audit VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", values)?;
    Ok(())
}
