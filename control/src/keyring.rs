//! The master key, and the tenant keys that it wraps.
//!
//! A rotation writes the new key to `master.key.next`, wraps every tenant key again in one transaction, and then
//! renames the file. The database stores a proof, which is an empty value encrypted with the master key. After a crash,
//! whichever of the two files decrypts the proof holds the master key.

use runnel_db::{Connection, params};
use sha2::{Digest, Sha256};
use ulid::Ulid;

use crate::cipher::random;
use crate::folder::{Folder, clean_key};
use crate::{Cipher, Control, Error, Result};

const KEY_FILE: &str = "master.key";
const NEXT_KEY_FILE: &str = "master.key.next";
const KEY_VARIABLE: &str = "RUNNEL_MASTER_KEY";
const PROOF_NAME: &str = "master key";

/// A shorter master key causes a warning. The key is hashed but not stretched, so a short one can be guessed.
const ADVISED_KEY_CHARS: usize = 32;

#[derive(Clone)]
pub(crate) struct MasterKey {
    cipher: Cipher,
    in_file: bool,
}

impl MasterKey {
    fn new(text: &str, in_file: bool) -> Self {
        if text.len() < ADVISED_KEY_CHARS {
            tracing::warn!(
                "the master key is short enough to guess; use {ADVISED_KEY_CHARS} or more random characters"
            );
        }
        let key = Sha256::new().chain_update("runnel master key\0").chain_update(text).finalize();
        Self { cipher: Cipher::new(key.into()), in_file }
    }

    /// Builds the key from text that did not come from the key file. Returns `None` if the text is blank.
    pub(crate) fn from_text(text: &str) -> Option<Self> {
        clean_key(text).map(|text| Self::new(&text, false))
    }

    /// Finds the master key of existing data, or sets one up for new data. A key is never generated for existing data.
    pub(crate) fn load(connection: &mut Connection, folder: &Folder, given: Option<&str>) -> Result<Self> {
        match (read_proof(connection)?, given.and_then(Self::from_text)) {
            (Some(proof), Some(key)) if key.decrypts(&proof) => Ok(key),
            (Some(_), Some(_)) => Err(Error::MasterKeyWrong(KEY_VARIABLE.into())),
            (Some(proof), None) => Self::from_files(folder, &proof),
            (None, given) => {
                let key = given.map_or_else(|| Self::read_or_create_file(folder), Ok)?;
                // If two instances start together, the first insert decides which key is the master key.
                let insert = "INSERT INTO master_key VALUES (1, ?) ON CONFLICT DO NOTHING";
                connection.execute(insert, params![key.cipher.seal(PROOF_NAME, &[])?])?;
                key.verify(connection)?;
                Ok(key)
            }
        }
    }

    fn read_or_create_file(folder: &Folder) -> Result<Self> {
        if let Some(text) = folder.read_key(KEY_FILE)? {
            return Ok(Self::new(&text, true));
        }
        let text = generate()?;
        folder.write_key(KEY_FILE, &text)?;
        Ok(Self::new(&text, true))
    }

    /// Reads the key file, and completes or discards a rotation that was interrupted.
    fn from_files(folder: &Folder, proof: &[u8]) -> Result<Self> {
        let read = |name| Ok::<_, Error>(folder.read_key(name)?.map(|text| Self::new(&text, true)));
        match (read(KEY_FILE)?, read(NEXT_KEY_FILE)?) {
            (_, Some(next)) if next.decrypts(proof) => folder.rename(NEXT_KEY_FILE, KEY_FILE).map(|()| next),
            (Some(key), Some(_)) if key.decrypts(proof) => folder.remove(NEXT_KEY_FILE).map(|()| key),
            (Some(key), None) if key.decrypts(proof) => Ok(key),
            (Some(_), _) => Err(Error::MasterKeyWrong(folder.path(KEY_FILE).display().to_string())),
            (None, _) => Err(Error::MasterKeyMissing(folder.path(KEY_FILE))),
        }
    }

    fn decrypts(&self, proof: &[u8]) -> bool {
        self.cipher.open(PROOF_NAME, proof).is_ok()
    }

    fn write_proof(&self, connection: &mut Connection) -> Result<()> {
        connection.execute("REPLACE INTO master_key VALUES (1, ?)", params![self.cipher.seal(PROOF_NAME, &[])?])?;
        Ok(())
    }

    /// Checks this key against the stored proof, and returns the proof. The check fails if a rotation whose commit
    /// seemed to fail went through after all.
    pub(crate) fn verify(&self, connection: &mut Connection) -> Result<Vec<u8>> {
        let proof = read_proof(connection)?.filter(|proof| self.decrypts(proof));
        proof.ok_or_else(|| Error::MasterKeyWrong("this server's memory".into()))
    }

    pub(crate) fn wrap(&self, tenant: Ulid, key: [u8; 32]) -> Result<Vec<u8>> {
        self.cipher.seal(&key_name(tenant), &key)
    }

    pub(crate) fn unwrap(&self, tenant: Ulid, wrapped: &[u8]) -> Result<[u8; 32]> {
        let name = key_name(tenant);
        self.cipher.open(&name, wrapped)?.try_into().map_err(|_| Error::Undecryptable(name))
    }
}

impl Control {
    /// Returns the cipher for a tenant's secrets from the cache. It stays valid when the master key is rotated.
    pub fn cipher(&self, tenant: Ulid) -> Result<Cipher> {
        let cache = self.cache.read();
        cache.master.unwrap(tenant, &cache.tenants.entry(tenant)?.wrapped_key).map(Cipher::new)
    }

    /// Returns the cipher that all instances have in common, with which they authenticate forwarded requests.
    pub fn shared_cipher(&self) -> Cipher {
        self.cache.read().master.cipher.clone()
    }

    /// Whether the master key is kept in the data folder, rather than given in `RUNNEL_MASTER_KEY`.
    pub fn master_key_is_in_file(&self) -> bool {
        self.cache.read().master.in_file
    }

    /// Replaces the master key with `new_key`, or else with a random one. Secrets stay as they are.
    ///
    /// A key in the data folder is replaced there. If the key came from `RUNNEL_MASTER_KEY`, `new_key` is
    /// required, and the variable must hold it from the next start on.
    pub fn rotate_master_key(&self, new_key: Option<&str>) -> Result<()> {
        self.refresh()?;
        if self.instances().len() > 1 {
            return Err(Error::Invalid(
                "other instances use the master key; stop all but one, and rotate it there".into(),
            ));
        }
        let mut connection = self.connection.lock();
        let old = self.cache.read().master.clone();
        let text = match new_key.map(clean_key) {
            Some(Some(text)) => text,
            Some(None) => return Err(Error::Invalid("the new master key is empty".into())),
            None if old.in_file => generate()?,
            None => {
                return Err(Error::Invalid(format!(
                    "the master key comes from {KEY_VARIABLE}, so a generated one would be lost; supply the new key"
                )));
            }
        };
        let new = MasterKey::new(&text, old.in_file);
        let proof = old.verify(&mut connection)?;
        if old.in_file {
            // After a rename that failed, the file about to be overwritten is the only copy of the current key.
            MasterKey::from_files(&self.folder, &proof)?;
            self.folder.write_key(NEXT_KEY_FILE, &text)?;
        }

        let rewrapped = connection.transaction(|connection| {
            new.write_proof(connection)?;
            let mut rewrapped = Vec::new();
            for mut row in connection.query("SELECT id, wrapped_key FROM tenant", params![])? {
                let tenant = row.next()?;
                let wrapped = new.wrap(tenant, old.unwrap(tenant, &row.next::<Vec<u8>>()?)?)?;
                connection.execute("UPDATE tenant SET wrapped_key = ? WHERE id = ?", params![&wrapped, tenant])?;
                rewrapped.push((tenant, wrapped));
            }
            Ok::<_, Error>(rewrapped)
        })?;
        {
            let mut cache = self.cache.write();
            cache.master = new;
            cache.tenants.replace_keys(rewrapped);
        }
        if old.in_file { self.folder.rename(NEXT_KEY_FILE, KEY_FILE) } else { Ok(()) }
    }
}

fn read_proof(connection: &mut Connection) -> Result<Option<Vec<u8>>> {
    Ok(connection.query_one("SELECT proof FROM master_key", params![])?.map(|mut row| row.next()).transpose()?)
}

fn key_name(tenant: Ulid) -> String {
    format!("key of tenant {tenant}")
}

fn generate() -> Result<String> {
    random::<32>().map(hex::encode)
}
