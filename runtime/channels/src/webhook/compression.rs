//! Compressed request bodies.

use std::io::Read;

use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_ENCODING;
use runnel_types::{Code, Fault};
use serde_json::json;

use super::Request;

const STEP_BYTES: u64 = 64 << 10;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

impl Request {
    /// Whether [`Self::decompress`] has anything to do.
    pub fn is_compressed(&self) -> bool {
        self.coding().is_some()
    }

    /// Replaces a compressed body by what it holds, which may be `max_bytes` long. `growing` is told its size
    /// as it grows, and may refuse.
    pub fn decompress(
        &mut self,
        max_bytes: usize,
        mut growing: impl FnMut(usize) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let Some(coding) = self.coding() else { return Ok(()) };
        let mut decoder: Box<dyn Read> = match coding.as_str() {
            "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(&self.body[..])),
            "deflate" => Box::new(ZlibDecoder::new(&self.body[..])),
            _ => {
                return Err(Fault::new(
                    Code::UNSUPPORTED_ENCODING,
                    "the body's Content-Encoding is unknown; use gzip or none",
                ));
            }
        };
        let mut plain = Vec::new();
        let broken =
            |error| Fault::new(Code::INVALID_BODY, format!("the body is not valid {coding} ({error}); send it again"));
        while plain.len() <= max_bytes && decoder.by_ref().take(STEP_BYTES).read_to_end(&mut plain).map_err(broken)? > 0
        {
            growing(plain.len())?;
        }
        if plain.len() > max_bytes {
            let message = format!(
                "unpacked, the body is over {max_bytes} bytes; send less, or raise the server's --max-body-size"
            );
            return Err(Fault::new(Code::BODY_TOO_LARGE, message).with_details(json!({ "limit": max_bytes })));
        }
        drop(decoder);
        self.body = plain.into();
        self.headers.remove(CONTENT_ENCODING);
        Ok(())
    }

    /// Returns the body's content coding. Proxies decompress a body but keep its header, and senders forget the header,
    /// so gzip is recognised by its first bytes.
    fn coding(&self) -> Option<String> {
        let is_gzip = self.body.starts_with(&GZIP_MAGIC);
        let label =
            self.headers.get(CONTENT_ENCODING).map(|label| String::from_utf8_lossy(label.as_bytes()).to_lowercase());
        match label.as_deref() {
            _ if self.body.is_empty() => None,
            Some("gzip" | "x-gzip") if !is_gzip => None,
            // Some senders put the charset here.
            None | Some("" | "identity" | "utf-8") => {
                (is_gzip && super::body::ContentType::of(self.content_type()).is_text()).then(|| "gzip".into())
            }
            Some(_) => label,
        }
    }
}
