//! Bringing memory up to date: with everything at the start, and later with what other instances have changed.

use std::collections::HashSet;

use runnel_db::{Connection, Row, ToSql, params};
use ulid::Ulid;

use crate::tenants::{COLUMNS, Entry};
use crate::{Control, Result, keys};

/// Tenants read at once. With their keys and routes they stay far below what a server allows in one answer.
const PAGE: usize = 500;

impl Control {
    /// Reads what other instances have changed. Costs nothing if the control database is not shared.
    pub fn refresh(&self) -> Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let mut connection = self.connection.lock();
        // In this order, the owner of a tenant is never an instance that is still unknown.
        self.catch_up(&mut connection)?;
        cluster.read_instances(&mut connection)
    }

    pub(crate) fn catch_up(&self, connection: &mut Connection) -> Result<()> {
        let start = self.memory.read().seen;
        let mut seen = start;
        let select = format!(
            "SELECT seq, access_seq, tenant, name IS NOT NULL, {COLUMNS} FROM change LEFT JOIN tenant ON id = tenant
             WHERE seq > ? ORDER BY seq LIMIT {PAGE}"
        );
        loop {
            let (mut changed, mut reread) = (Vec::new(), HashSet::<Ulid>::new());
            for mut row in connection.query(&select, params![seen])? {
                seen = row.next()?;
                let (access_seq, id, exists): (i64, _, bool) = (row.next()?, row.next()?, row.next()?);
                if access_seq > start {
                    reread.insert(id);
                }
                changed.push((id, exists.then(|| Entry::read(&mut row)).transpose()?));
            }
            let keys = rows_of(connection, keys::SELECT_PRINCIPALS, &reread, keys::read_principal)?;
            let route = |mut row: Row| Ok((row.next()?, row.next()?));
            let routes: Vec<(Ulid, Ulid)> = rows_of(connection, "SELECT id, tenant FROM route", &reread, route)?;

            let memory = &mut *self.memory.write();
            // Forgetting takes a pass over all keys and routes, which new tenants do not need.
            if reread.iter().any(|id| memory.tenants.entry(*id).is_ok()) {
                memory.keys.of_tenants.retain(|_, key| key.tenant.is_none_or(|tenant| !reread.contains(&tenant)));
                memory.routes.retain(|_, tenant| !reread.contains(tenant));
            }
            memory.keys.of_tenants.extend(keys);
            memory.routes.extend(routes);
            let is_last = changed.len() < PAGE;
            for (id, entry) in changed {
                match entry {
                    Some(entry) => drop(memory.tenants.put(entry)),
                    None => memory.tenants.remove(id),
                }
            }
            if is_last {
                memory.seen = seen;
                return Ok(());
            }
        }
    }
}

fn rows_of<T>(
    connection: &mut Connection,
    select: &str,
    tenants: &HashSet<Ulid>,
    read: impl FnMut(Row) -> Result<T>,
) -> Result<Vec<T>> {
    if tenants.is_empty() {
        return Ok(Vec::new());
    }
    let select = format!("{select} WHERE tenant IN ({})", vec!["?"; tenants.len()].join(","));
    connection.query(&select, tenants.iter().map(ToSql::to_sql).collect())?.into_iter().map(read).collect()
}
