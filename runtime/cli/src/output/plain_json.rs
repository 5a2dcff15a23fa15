//! Converts the API's protobuf messages to JSON that is easy to use in scripts.
//!
//! Protobuf's own JSON leaves out empty and false fields and quotes 64-bit numbers, and the API carries payloads as
//! text. Here every field is present under its name in the `.proto`, and `x_json` becomes `x` with its real value.

use buffa::MessageName;
use buffa_descriptor::{DescriptorPool, FieldDescriptor, FieldKind, MessageDescriptor, ScalarType, SingularKind};
use runnel_types::{Code, Fault};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::error::Result;

/// Converts one message.
pub fn plain_json<M: MessageName + Serialize>(message: &M) -> Result<Value> {
    let broken = |cause: String| Fault::new(Code::INTERNAL, format!("cannot print {}: {cause}", M::FULL_NAME));
    let pool = DescriptorPool::decode(runnel_server::proto::DESCRIPTORS).map_err(|error| broken(error.to_string()))?;
    let descriptor = pool.message_by_name(M::FULL_NAME).ok_or_else(|| broken("no such message".to_owned()))?;
    let value = serde_json::to_value(message).map_err(|error| broken(error.to_string()))?;
    Ok(convert_message(&pool, descriptor, value))
}

fn convert_message(pool: &DescriptorPool, descriptor: &MessageDescriptor, mut message: Value) -> Value {
    let mut plain = Map::new();
    for field in descriptor.fields() {
        let value = message.get_mut(field.json_name()).map(Value::take);
        match field.name().strip_suffix("_json") {
            Some(name) => plain.insert(name.to_owned(), parse_text(value).unwrap_or_default()),
            None => plain.insert(field.name().to_owned(), convert_field(pool, field, value)),
        };
    }
    Value::Object(plain)
}

fn convert_field(pool: &DescriptorPool, field: &FieldDescriptor, value: Option<Value>) -> Value {
    match (field.kind(), value) {
        (FieldKind::Singular(kind), Some(value)) => convert_value(pool, kind, value),
        // An `optional` field is the only member of a oneof.
        (FieldKind::Singular(SingularKind::Scalar(scalar)), None) if field.oneof_index().is_none() => match scalar {
            ScalarType::String | ScalarType::Bytes => json!(""),
            ScalarType::Bool => json!(false),
            _ => json!(0),
        },
        (FieldKind::Singular(_), None) => Value::Null,
        (FieldKind::List(kind), Some(Value::Array(items))) => {
            items.into_iter().map(|item| convert_value(pool, kind, item)).collect()
        }
        (FieldKind::List(_), _) => json!([]),
        (FieldKind::Map { value: kind, .. }, Some(Value::Object(mut entries))) => {
            entries.sort_keys();
            entries.into_iter().map(|(key, entry)| (key, convert_value(pool, kind, entry))).collect()
        }
        (FieldKind::Map { .. }, _) => json!({}),
    }
}

fn convert_value(pool: &DescriptorPool, kind: SingularKind, value: Value) -> Value {
    match kind {
        SingularKind::Message(index) => convert_message(pool, pool.message(index), value),
        SingularKind::Scalar(ScalarType::Int64 | ScalarType::Uint64) => parse_text(Some(value)).unwrap_or_default(),
        _ => value,
    }
}

fn parse_text(value: Option<Value>) -> Option<Value> {
    runnel_types::json::from_stored(value?.as_str()?.as_bytes()).ok()
}
