//! The messages and services of the Connect API, generated from `proto/runnel/v1`.

#[allow(missing_docs, unsafe_code, clippy::all, clippy::unwrap_used)]
mod generated {
    connectrpc::include_generated!();
}

pub use generated::runnel::v1::*;

/// The whole API as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// A request message, which belongs to exactly one method.
pub trait Method: buffa::Message {
    /// What the method answers, or streams.
    type Response: buffa::Message + buffa::MessageName + serde::Serialize;
    /// The method's route.
    const PATH: &str;
}

include!(concat!(env!("OUT_DIR"), "/methods.rs"));

impl From<runnel_types::Fault> for Fault {
    fn from(fault: runnel_types::Fault) -> Self {
        Self { code: fault.code, message: fault.message, details_json: fault.details.to_string() }
    }
}

impl From<Fault> for runnel_types::Fault {
    fn from(fault: Fault) -> Self {
        let details = runnel_types::json::from_stored(fault.details_json.as_bytes()).unwrap_or_default();
        Self::custom(fault.code, fault.message).with_details(details)
    }
}
