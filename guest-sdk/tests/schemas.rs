//! The schemas that the SDK derives from a node's types.

use std::collections::BTreeMap;

use runnel_sdk::{Json, NodeType, Result, node};
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Default, Serialize, JsonSchema)]
struct Contact {
    name: String,
}

#[derive(Default, Serialize, JsonSchema)]
struct Extensible {
    name: String,
    #[serde(flatten)]
    others: BTreeMap<String, u32>,
}

#[derive(Default, Serialize, JsonSchema)]
struct Found {
    contacts: Vec<Contact>,
    first: Option<Contact>,
    extensible: Extensible,
    anything: Json,
}

/// Finds nothing.
#[node]
fn find(_: Json) -> Result<Found> {
    Ok(Found::default())
}

#[test]
fn an_output_is_closed_wherever_its_keys_are_fixed() {
    let schema = NodeType::of::<find>().output_schema;
    let fields = &schema["properties"];
    let is_closed = |schema: &runnel_sdk::Value| schema["additionalProperties"] == false;
    assert_eq!([&schema, &fields["contacts"]["items"], &fields["first"]].map(is_closed), [true; 3]);
    assert_eq!([&fields["extensible"], &fields["anything"]].map(is_closed), [false; 2]);
}
