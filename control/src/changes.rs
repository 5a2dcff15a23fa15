//! Fills the in-memory cache: with everything at the start, and later with what other instances have changed.

use std::collections::HashSet;

use runnel_db::{Connection, Row, ToSql, params};
use ulid::Ulid;

use crate::tenants::{COLUMNS, TenantEntry};
use crate::{Control, Result, keys};

/// How many tenants are read in one query. With their keys and routes, this many stay far below the size that a
/// database server allows in one response.
const PAGE: usize = 500;

impl Control {
    /// Reads what other instances have changed. Costs nothing if the control database is not shared.
    pub fn refresh(&self) -> Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let mut connection = self.connection.lock();
        // Tenants are read before instances, so that a tenant's owner is never an instance that is still unknown.
        self.load_changes(&mut connection)?;
        cluster.read_instances(&mut connection)
    }

    /// Applies to the cache every row of the table `change` that has not been read yet.
    pub(crate) fn load_changes(&self, connection: &mut Connection) -> Result<()> {
        let start = self.cache.read().last_change_seq;
        let mut last_change_seq = start;
        let select = format!(
            "SELECT seq, access_seq, tenant, name IS NOT NULL, {COLUMNS} FROM change LEFT JOIN tenant ON id = tenant
             WHERE seq > ? ORDER BY seq LIMIT {PAGE}"
        );
        loop {
            let (mut changed, mut reread) = (Vec::new(), HashSet::<Ulid>::new());
            for mut row in connection.query(&select, params![last_change_seq])? {
                last_change_seq = row.next()?;
                let (access_seq, id, exists): (i64, _, bool) = (row.next()?, row.next()?, row.next()?);
                if access_seq > start {
                    reread.insert(id);
                }
                changed.push((id, exists.then(|| TenantEntry::read(&mut row)).transpose()?));
            }
            let keys = rows_of(connection, keys::SELECT_PRINCIPALS, &reread, keys::read_principal)?;
            let route = |mut row: Row| Ok((row.next()?, row.next()?));
            let routes: Vec<(Ulid, Ulid)> = rows_of(connection, "SELECT id, tenant FROM route", &reread, route)?;

            let cache = &mut *self.cache.write();
            // Removing old keys and routes takes a pass over all of them, so it is skipped if all tenants are new.
            if reread.iter().any(|id| cache.tenants.entry(*id).is_ok()) {
                cache.keys.tenant_keys.retain(|_, key| key.tenant.is_none_or(|tenant| !reread.contains(&tenant)));
                cache.routes.retain(|_, tenant| !reread.contains(tenant));
            }
            cache.keys.tenant_keys.extend(keys);
            cache.routes.extend(routes);
            let is_last = changed.len() < PAGE;
            for (id, entry) in changed {
                match entry {
                    Some(entry) => drop(cache.tenants.put(entry)),
                    None => cache.tenants.remove(id),
                }
            }
            if is_last {
                cache.last_change_seq = last_change_seq;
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
