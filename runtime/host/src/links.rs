//! Values that nobody can guess and nothing needs to store: resume links, secret placeholders and seeds.
//! Each is derived from the tenant's key and the run's id, so it is the same after a restart.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use ulid::Ulid;

/// 128 bits cannot be guessed, and keep a link short enough for a chat message.
const TAG_BYTES: usize = 16;

pub(crate) struct LinkKey(Hmac<Sha256>);

/// What a resume link says. It counts for nothing until [`LinkKey::vouches_for`] it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Token {
    pub(crate) tenant: Ulid,
    pub(crate) execution: Ulid,
    pub(crate) place: String,
    tag: [u8; TAG_BYTES],
}

impl LinkKey {
    pub(crate) fn new(key: &[u8; 32]) -> Self {
        Self(Hmac::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    pub(crate) fn token(&self, tenant: Ulid, execution: Ulid, place: &str) -> String {
        let tag = self.derive(b'r', execution, place);
        BASE64_URL_SAFE_NO_PAD.encode([&tag[..], &tenant.to_bytes(), &execution.to_bytes(), place.as_bytes()].concat())
    }

    pub(crate) fn vouches_for(&self, token: &Token) -> bool {
        self.derive(b'r', token.execution, &token.place).ct_eq(&token.tag).into()
    }

    /// Letters and digits only, so that no encoding on the way to a request changes it.
    pub(crate) fn placeholder(&self, execution: Ulid, secret: &str) -> String {
        format!("runnelsecret{}", hex::encode(self.derive(b'p', execution, secret)))
    }

    pub(crate) fn seed(&self, execution: Ulid) -> u64 {
        u128::from_le_bytes(self.derive(b's', execution, "")) as u64
    }

    fn derive(&self, purpose: u8, execution: Ulid, subject: &str) -> [u8; TAG_BYTES] {
        let digest =
            self.0.clone().chain_update([purpose]).chain_update(execution.to_bytes()).chain_update(subject).finalize();
        let mut tag = [0; TAG_BYTES];
        tag.copy_from_slice(&digest.into_bytes()[..TAG_BYTES]);
        tag
    }
}

impl Token {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (tag, rest) = bytes.split_first_chunk()?;
        let (tenant, rest) = rest.split_first_chunk()?;
        let (execution, place) = rest.split_first_chunk()?;
        Some(Self {
            tenant: Ulid::from_bytes(*tenant),
            execution: Ulid::from_bytes(*execution),
            place: str::from_utf8(place).ok()?.to_owned(),
            tag: *tag,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TENANT: Ulid = Ulid::from_parts(1, 1);
    const RUN: Ulid = Ulid::from_parts(2, 2);

    #[test]
    fn a_token_holds_only_for_its_own_key_run_and_place() {
        let key = LinkKey::new(&[1; 32]);
        let token = || Token::parse(&key.token(TENANT, RUN, "ask[2]")).unwrap();
        assert_eq!((token().tenant, token().execution, token().place.as_str()), (TENANT, RUN, "ask[2]"));
        assert!(key.vouches_for(&token()));
        assert!(!LinkKey::new(&[2; 32]).vouches_for(&token()));
        assert!(!key.vouches_for(&Token { place: "ask[3]".into(), ..token() }));
        assert!(!key.vouches_for(&Token { execution: TENANT, ..token() }));
        assert_eq!(Token::parse("c2hvcnQ"), None);
    }

    #[test]
    fn placeholders_differ_by_run_and_by_secret() {
        let key = LinkKey::new(&[1; 32]);
        assert_eq!(key.placeholder(RUN, "A"), key.placeholder(RUN, "A"));
        assert_ne!(key.placeholder(RUN, "A"), key.placeholder(RUN, "B"));
        assert_ne!(key.placeholder(RUN, "A"), key.placeholder(TENANT, "A"));
    }
}
