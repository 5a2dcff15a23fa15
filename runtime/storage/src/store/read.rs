//! The operations that read the store.

use runnel_db::{Row, params};

use super::{StoreEntry, ValueType};
use crate::data::{NamespaceCount, Page, check, namespace_counts, paging};
use crate::encoding::from_text;
use crate::{Actor, Operation, Result, Tx};

const SELECT_LIVE: &str = "SELECT id, namespace, key, value, value_type, revision, expires_at, created_at, updated_at
    FROM store_entry WHERE namespace = ? AND (expires_at IS NULL OR expires_at > ?)";

/// Reads one key.
#[derive(Clone, Debug, Default)]
pub struct Get {
    /// The namespace's name.
    pub namespace: String,
    /// The key within the namespace.
    pub key: String,
}

impl Operation for Get {
    type Output = Option<StoreEntry>;
    const NAME: &'static str = "store.get";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Option<StoreEntry>> {
        let values = params![check::name("namespace", &self.namespace)?, tx.now(), check::name("key", &self.key)?];
        tx.query_one(&format!("{SELECT_LIVE} AND key = ?"), values)?.map(entry).transpose()
    }
}

/// Lists a namespace in order of key.
#[derive(Clone, Debug, Default)]
pub struct List {
    /// The namespace's name.
    pub namespace: String,
    /// If set, only keys that start with exactly this text are listed.
    pub prefix: Option<String>,
    /// The most items to return, from 1 to 200. The default is 100.
    pub limit: Option<u32>,
    /// The `next_cursor` of the previous page.
    pub cursor: Option<String>,
}

impl Operation for List {
    type Output = Page<StoreEntry>;
    const NAME: &'static str = "store.list";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Page<StoreEntry>> {
        let namespace = check::name("namespace", &self.namespace)?;
        let prefix = check::name_part("prefix", self.prefix.as_deref().unwrap_or_default())?;
        let limit = paging::limit(self.limit, paging::MAX_ITEMS)?;
        let after: Option<String> = paging::decode_cursor(Self::NAME, &self.cursor)?;
        let (compare, start) = match &after {
            Some(key) if key.as_str() >= prefix => (">", key.as_str()),
            _ => (">=", prefix),
        };
        // No byte of UTF-8 is 0xFF, so this sorts after every key that has the prefix.
        let end = [prefix.as_bytes(), &[0xff]].concat();
        let select = format!("{SELECT_LIVE} AND key {compare} ? AND key < CAST(? AS TEXT) ORDER BY key LIMIT ?");
        let values = params![namespace, tx.now(), start, end];
        paging::fetch(tx, &select, &values, limit)?.into_page(Self::NAME, |row| {
            let entry = entry(row)?;
            let key = entry.key.clone();
            Ok((entry, key))
        })
    }
}

/// Lists the namespaces that hold keys, in order of name.
#[derive(Clone, Copy, Debug, Default)]
pub struct ListNamespaces;

impl Operation for ListNamespaces {
    type Output = Vec<NamespaceCount>;
    const NAME: &'static str = "store.list_namespaces";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Vec<NamespaceCount>> {
        // Counting all keys and subtracting the few expired ones reads only indexes.
        let select = "SELECT namespace, sum(keys) FROM (
                SELECT namespace, count(*) AS keys FROM store_entry GROUP BY namespace
                UNION ALL SELECT namespace, -1 FROM store_entry WHERE expires_at <= ?)
            GROUP BY namespace HAVING sum(keys) > 0 ORDER BY namespace";
        let now = tx.now();
        namespace_counts(tx.query(select, params![now])?)
    }
}

fn entry(mut row: Row) -> Result<StoreEntry> {
    Ok(StoreEntry {
        store_id: row.next()?,
        namespace: row.next()?,
        key: row.next()?,
        value: from_text(row.next()?)?,
        value_type: ValueType::from_column(row.next()?)?,
        revision: row.next()?,
        expires_at: row.next()?,
        created_at: row.next()?,
        updated_at: row.next()?,
    })
}
