//! Calls the server's Connect API, using its binary encoding.

use std::io::Read;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use buffa::Message;
use reqwest::blocking::Response;
use reqwest::header::CONTENT_TYPE;
use runnel_server::proto::{self, Method};
use runnel_types::Fault;
use serde::Deserialize;

use super::{Client, unreachable};
use crate::error::Result;

/// The flag that marks the last frame of a stream. That frame holds JSON.
const END_OF_STREAM: u8 = 0x02;

impl Client {
    /// Calls the method that `request` belongs to.
    pub fn call<M: Method>(&self, request: M) -> Result<M::Response> {
        let response = self.post(M::PATH, "application/proto", request.encode_to_vec())?;
        self.decode(&self.body(response)?)
    }

    /// Calls a streaming method. By the time this returns, the server has subscribed, so no later message is missed.
    pub fn stream<M: Method>(&self, request: M) -> Result<impl Iterator<Item = Result<M::Response>> + use<M>> {
        let message = request.encode_to_vec();
        let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        let mut response = self.post(M::PATH, "application/connect+proto", frame)?;
        let client = self.clone();
        Ok(std::iter::from_fn(move || client.next_message(&mut response).transpose()))
    }

    fn post(&self, path: &str, content_type: &str, body: Vec<u8>) -> Result<Response> {
        let url = format!("{}{path}", self.base.as_str().trim_end_matches('/'));
        self.send(self.http.post(url).header(CONTENT_TYPE, content_type).body(body))
    }

    fn decode<M: Message>(&self, bytes: &[u8]) -> Result<M> {
        // A run with a long loop has more node results than the decoder's default memory limit allows.
        let options = buffa::DecodeOptions::new().with_element_memory_limit(usize::MAX);
        options.decode_from_slice(bytes).map_err(|error| self.not_runnel(error))
    }

    fn next_message<M: Message>(&self, response: &mut Response) -> Result<Option<M>> {
        let (flags, payload) = read_frame(response).map_err(|error| unreachable(&self.base, &error))?;
        if flags & END_OF_STREAM == 0 {
            return self.decode(&payload).map(Some);
        }
        let end: EndOfStream = serde_json::from_slice(&payload).map_err(|error| self.not_runnel(error))?;
        end.error.map_or(Ok(None), |error| Err(Fault::from(error).into()))
    }
}

fn read_frame(stream: &mut impl Read) -> std::io::Result<(u8, Vec<u8>)> {
    let mut head = [0; 5];
    stream.read_exact(&mut head)?;
    let [flags, length @ ..] = head;
    let mut payload = Vec::new();
    stream.take(u32::from_be_bytes(length).into()).read_to_end(&mut payload)?;
    Ok((flags, payload))
}

#[derive(Deserialize)]
struct EndOfStream {
    error: Option<WireError>,
}

/// An error in the JSON form of the Connect protocol.
#[derive(Deserialize)]
pub(super) struct WireError {
    code: String,
    #[serde(default)]
    message: String,
    #[serde(default)]
    details: Vec<WireDetail>,
}

#[derive(Deserialize)]
struct WireDetail {
    value: String,
}

impl From<WireError> for Fault {
    fn from(error: WireError) -> Self {
        let carried = error.details.first().and_then(|detail| {
            let bytes = BASE64_STANDARD_NO_PAD.decode(detail.value.trim_end_matches('=')).ok()?;
            proto::Fault::decode_from_slice(&bytes).ok()
        });
        carried.map_or_else(|| Self::custom(error.code.to_uppercase(), error.message), Self::from)
    }
}
