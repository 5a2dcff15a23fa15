//! The schemas that several routes share. A field takes one with `#[schemars(with = "Name")]`.

use schemars::JsonSchema;
use serde::Serialize;

/// Defines a JSON value with a schema that is written out. It is for the constraints of a plain field, and for
/// documents that the host builds or validates itself, such as rows. A `named` schema is listed among the description's
/// components, and an `inline` one is repeated where it is used.
macro_rules! json_type {
    (@is_inline inline) => { true };
    (@is_inline named) => { false };
    ($(#[$doc:meta])* $name:ident, $placement:ident, |$generator:pat_param| $schema:tt) => {
        $(#[$doc])*
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(transparent)]
        pub(crate) struct $name(pub(crate) serde_json::Value);

        impl schemars::JsonSchema for $name {
            fn inline_schema() -> bool {
                json_type!(@is_inline $placement)
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema($generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(super) use json_type;

json_type!(
    /// Any JSON value.
    Any, inline, |_| {}
);

json_type!(
    /// Any JSON object.
    Object, inline, |_| { "type": "object" }
);

json_type!(
    /// A name in the store or the links.
    Name, inline, |_| { "type": "string", "minLength": 1, "maxLength": 256 }
);

json_type!(
    /// A list of names in one parameter.
    Names, inline, |_| { "type": "string", "description": "Names with commas between them." }
);

json_type!(
    /// The size of a page.
    Limit, inline, |_| { "type": "integer", "minimum": 1, "maximum": 200 }
);

json_type!(
    /// The size of a page of rows or events.
    LongLimit, inline, |_| { "type": "integer", "minimum": 1, "maximum": 1000 }
);

json_type!(
    /// The position at which a page starts.
    Cursor, inline, |_| { "type": "string", "description": "The `next_cursor` of the page before." }
);

json_type!(
    /// A time as a number.
    Millis, inline, |_| { "type": "integer", "description": "Epoch milliseconds." }
);

json_type!(
    /// A time as text.
    Time, inline, |_| { "type": "string", "format": "date-time" }
);

#[derive(JsonSchema)]
#[schemars(rename = "Fault")]
#[expect(dead_code, reason = "the fields only describe a `Fault`")]
pub(super) struct FaultSchema {
    code: String,
    message: String,
    #[schemars(with = "Any", default, skip_serializing_if = "Option::is_none")]
    details: Option<serde_json::Value>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub(super) struct Deleted {
    deleted: bool,
}

impl Deleted {
    /// The response to a deletion that succeeded.
    pub(super) const YES: Self = Self { deleted: true };
}
