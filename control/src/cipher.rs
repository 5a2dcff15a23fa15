//! Authenticated encryption of small values.

use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};

use crate::{Error, Result};

/// The first byte of a sealed value. The nonce follows, and then the XChaCha20-Poly1305 ciphertext.
const FORMAT: u8 = 1;

/// A nonce of this length can be chosen at random without any risk of repeating.
const NONCE_BYTES: usize = 24;

/// Encrypts (seals) and decrypts (opens) values with one key.
#[derive(Clone)]
pub struct Cipher(XChaCha20Poly1305);

impl Cipher {
    pub(crate) fn new(key: [u8; 32]) -> Self {
        Self(XChaCha20Poly1305::new(&key.into()))
    }

    /// Encrypts a value. It can be decrypted only with the same `name`, so stored values cannot be swapped.
    pub fn seal(&self, name: &str, plain: &[u8]) -> Result<Vec<u8>> {
        let nonce = random::<NONCE_BYTES>()?;
        let encrypted = self.0.encrypt(&nonce.into(), Payload { msg: plain, aad: name.as_bytes() });
        let encrypted = encrypted.map_err(|_| Error::Invalid(format!("`{name}` is too large to encrypt")))?;
        Ok([&[FORMAT], nonce.as_slice(), &encrypted].concat())
    }

    /// Decrypts a value that [`seal`](Self::seal) returned.
    pub fn open(&self, name: &str, sealed: &[u8]) -> Result<Vec<u8>> {
        let parts = sealed.strip_prefix(&[FORMAT]).and_then(<[u8]>::split_first_chunk::<NONCE_BYTES>);
        parts
            .and_then(|(nonce, msg)| self.0.decrypt(&(*nonce).into(), Payload { msg, aad: name.as_bytes() }).ok())
            .ok_or_else(|| Error::Undecryptable(name.into()))
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| Error::Io {
        action: "get random bytes".into(),
        source: std::io::Error::other(error.to_string()),
    })?;
    Ok(bytes)
}
