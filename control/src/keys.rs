//! API keys, of which only the digests are stored.

use std::collections::HashMap;

use runnel_db::{Row, params};
use sha2::{Digest, Sha256};
use ulid::Ulid;

use crate::cipher::random;
use crate::control::now;
use crate::folder::{Folder, clean_key};
use crate::{Control, Error, Result};

/// The role that may do anything in its tenant, and that a key has unless it is given others.
pub const ADMIN_ROLE: &str = "admin";

const ADMIN_KEY_FILE: &str = "admin.key";

/// The prefix lets people and secret scanners recognise a key.
const KEY_PREFIX: &str = "rnl_";

/// Names of keys and roles are kept short, because they are shown in tables and copied into audit entries.
const MAX_NAME_CHARS: usize = 64;

/// The roles of a key are limited, because they are searched one by one on each request.
const MAX_ROLES: usize = 64;

/// A shorter admin key causes a warning, because it could be guessed.
const ADVISED_KEY_CHARS: usize = 16;

/// The stored description of a tenant's API key. The key itself is shown only once, when it is created.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    /// The id of the key.
    pub id: Ulid,
    /// The name of the key, which is unique within its tenant.
    pub name: String,
    /// The key's roles in lower case. There is always at least one.
    pub roles: Vec<String>,
    /// When the key was created, in milliseconds since 1970.
    pub created_at: i64,
}

/// The authenticated sender of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Principal {
    /// The name of the key, which is `admin` for the admin key.
    pub name: String,
    /// The tenant that the key gives access to. It is `None` for the admin key, which gives access to all tenants.
    pub tenant: Option<Ulid>,
    /// The key's roles in lower case.
    pub roles: Vec<String>,
}

impl Principal {
    /// Whether the key has a role, ignoring case. The role `admin` includes all others.
    pub fn has_role(&self, role: &str) -> bool {
        let role = role.to_lowercase();
        self.roles.iter().any(|held| held == ADMIN_ROLE || *held == role)
    }
}

/// The cached API keys, by digest. Lookups need not take constant time, because their timing can reveal only digests,
/// and a key cannot be derived from its digest.
pub(crate) struct Keys {
    pub admin: [u8; 32],
    pub tenant_keys: HashMap<[u8; 32], Principal>,
}

pub(crate) const SELECT_PRINCIPALS: &str = "SELECT digest, name, tenant, roles FROM api_key";

pub(crate) fn read_principal(mut row: Row) -> Result<([u8; 32], Principal)> {
    Ok((row.next()?, Principal { name: row.next()?, tenant: row.next()?, roles: next_roles(&mut row)? }))
}

impl Keys {
    pub(crate) fn new(folder: &Folder, admin_key: Option<&str>) -> Result<Self> {
        let admin_key = admin_key.and_then(clean_key).map_or_else(|| admin_key_from_file(folder), Ok)?;
        if admin_key.len() < ADVISED_KEY_CHARS {
            tracing::warn!("the admin key is short enough to guess; use {ADVISED_KEY_CHARS} or more random characters");
        }
        Ok(Self { admin: digest(&admin_key), tenant_keys: HashMap::new() })
    }
}

impl Control {
    /// Creates a key for a tenant and returns it with its secret, which cannot be read again. If `roles` is empty, the
    /// key gets the role `admin`.
    pub fn create_key(&self, tenant: Ulid, name: &str, roles: &[String]) -> Result<(Key, String)> {
        let key = Key {
            id: Ulid::generate(),
            name: validate_name("key", name)?,
            roles: validate_roles(roles)?,
            created_at: now(),
        };
        let secret = generate()?;
        let mut connection = self.connection.lock();
        self.cache.read().tenants.entry(tenant)?;
        let inserted = connection.execute(
            "INSERT INTO api_key VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
            params![key.id, tenant, &key.name, digest(&secret), serde_json::to_string(&key.roles)?, key.created_at],
        )?;
        if inserted == 0 {
            let name = key.name;
            return Err(Error::AlreadyExists(format!(
                "the key `{name}` exists already; revoke it or choose another name"
            )));
        }
        let principal = Principal { name: key.name.clone(), tenant: Some(tenant), roles: key.roles.clone() };
        self.cache.write().keys.tenant_keys.insert(digest(&secret), principal);
        Ok((key, secret))
    }

    /// Lists a tenant's keys in order of name.
    pub fn keys(&self, tenant: Ulid) -> Result<Vec<Key>> {
        let select = "SELECT id, name, roles, created_at FROM api_key WHERE tenant = ? ORDER BY name";
        let read = |mut row: Row| {
            Ok(Key { id: row.next()?, name: row.next()?, roles: next_roles(&mut row)?, created_at: row.next()? })
        };
        self.connection.lock().query(select, params![tenant])?.into_iter().map(read).collect()
    }

    /// Revokes one of a tenant's keys at once, and frees its name.
    pub fn revoke_key(&self, tenant: Ulid, name: &str) -> Result<()> {
        let mut connection = self.connection.lock();
        let delete = "DELETE FROM api_key WHERE tenant = ? AND name = ? RETURNING digest";
        let revoked = connection.query_one(delete, params![tenant, name.trim()])?;
        let missing = || Error::NotFound(format!("there is no key `{name}`; `runnel key list` shows them"));
        let digest: [u8; 32] = revoked.ok_or_else(missing)?.next()?;
        self.cache.write().keys.tenant_keys.remove(&digest);
        Ok(())
    }

    /// Finds in the cache the principal that a key belongs to.
    pub fn authenticate(&self, token: &str) -> Option<Principal> {
        let digest = digest(token);
        let keys = &self.cache.read().keys;
        keys.tenant_keys.get(&digest).cloned().or_else(|| {
            let is_admin = keys.admin == digest || self.cluster.iter().any(|cluster| cluster.knows_admin_key(&digest));
            is_admin.then(|| Principal { name: "admin".into(), tenant: None, roles: vec![ADMIN_ROLE.into()] })
        })
    }
}

/// Nothing stored depends on the admin key, so removing the file is the way to get a new one.
fn admin_key_from_file(folder: &Folder) -> Result<String> {
    if let Some(key) = folder.read_key(ADMIN_KEY_FILE)? {
        return Ok(key);
    }
    let key = generate()?;
    folder.write_key(ADMIN_KEY_FILE, &key)?;
    Ok(key)
}

pub(crate) fn validate_name(what: &str, name: &str) -> Result<String> {
    let name = name.trim();
    if !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) || name.contains(char::is_control) {
        let message = format!("the name of a {what} must have 1 to {MAX_NAME_CHARS} characters, all of them printable");
        return Err(Error::Invalid(message));
    }
    Ok(name.into())
}

fn validate_roles(roles: &[String]) -> Result<Vec<String>> {
    if roles.len() > MAX_ROLES {
        return Err(Error::Invalid(format!("a key may have {MAX_ROLES} roles, not {}", roles.len())));
    }
    let mut distinct = Vec::new();
    for role in roles {
        let role = validate_name("role", role)?.to_lowercase();
        if !distinct.contains(&role) {
            distinct.push(role);
        }
    }
    Ok(if distinct.is_empty() { vec![ADMIN_ROLE.into()] } else { distinct })
}

fn next_roles(row: &mut Row) -> Result<Vec<String>> {
    Ok(serde_json::from_str(&row.next::<String>()?)?)
}

fn generate() -> Result<String> {
    Ok(format!("{KEY_PREFIX}{}", hex::encode(random::<24>()?)))
}

fn digest(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}
