//! The row routes of each table, with its own columns in their schemas.

use runnel_flow::{ColumnSpec, ColumnType};
use runnel_storage::tables::{Operator, TableInfo};
use serde_json::{Map, Value, json};

use super::Source;
use super::expand::{entries, map_references};

const ROWS: &str = "/api/tables/{table}/rows";

pub(super) fn add(source: &mut Source, tables: &[TableInfo]) {
    let row_paths: Map<_, _> = source.paths.clone().into_iter().filter(|(path, _)| path.starts_with(ROWS)).collect();
    for table in tables {
        let (name, schemas) = (&table.name, schemas(table, &source.schemas["Row"]));
        let own = |shared: &str| format!("{name}.{shared}");
        let rename =
            |shared: &str| if schemas.iter().any(|(known, _)| *known == shared) { own(shared) } else { shared.into() };
        for (path, methods) in &row_paths {
            let methods = entries(methods).map(|(method, operation)| {
                let mut operation = map_references(operation, &rename);
                operation["id"] = own(operation["id"].as_str().unwrap_or_default()).into();
                operation["tag"] = format!("table {name}").into();
                (method, operation)
            });
            source.paths.insert(path.replace("{table}", name), methods.collect());
        }
        source.schemas.extend(schemas.map(|(shared, schema)| (own(shared), schema)));
    }
}

/// What takes the place of the general schemas of these names.
fn schemas(table: &TableInfo, any_row: &Value) -> [(&'static str, Value); 4] {
    let columns = || table.columns.iter().map(|column| &column.spec);
    let mut row = any_row.clone();
    columns().for_each(|column| row["properties"][&column.name] = read(column.kind));

    let writable = || columns().filter(|column| column.computed.is_none());
    let nested =
        |name: &String| (name.clone(), json!({ "description": "Related rows, written in the same transaction." }));
    let properties = writable().map(|column| (column.name.clone(), written(column)));
    let properties: Value = properties.chain(table.features.relations.keys().map(nested)).collect();
    let state = table.features.states.as_ref().map(|states| &states.column);
    let required =
        writable().filter(|column| column.required && column.default.is_none() && Some(&column.name) != state);
    let required: Value = required.map(|column| column.name.as_str()).collect();

    let endings = Operator::NAMES.map(|(name, _)| format!(".{name}"));
    let endings = || ["", ".null"].into_iter().chain(endings.iter().map(String::as_str));
    let filterable = columns().filter(|column| column.kind != ColumnType::Json);
    let filters = filterable.flat_map(|column| endings().map(|ending| format!("{}{ending}", column.name)));
    let filters: Value = filters.map(|key| (key, json!({ "type": "string" }))).collect();
    [
        ("Row", row),
        (
            "NewRow",
            json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false }),
        ),
        ("RowChanges", json!({ "type": "object", "properties": properties, "additionalProperties": false })),
        ("Filters", json!({ "type": "object", "properties": filters })),
    ]
}

/// A column as a row has it. Even a required one may be null in a row that is older than the column.
fn read(kind: ColumnType) -> Value {
    let (name, format) = match kind {
        ColumnType::Json => return json!({}),
        ColumnType::String => ("string", None),
        ColumnType::Number => ("number", None),
        ColumnType::Boolean => ("boolean", None),
        ColumnType::Int | ColumnType::Datetime => ("integer", Some("int64")),
        ColumnType::Decimal => ("string", Some("decimal")),
        ColumnType::Date => ("string", Some("date")),
        ColumnType::Uuid => ("string", Some("uuid")),
    };
    let mut schema = json!({ "type": [name, "null"] });
    if let Some(format) = format {
        schema["format"] = format.into();
    }
    schema
}

/// A column as a client may send it.
fn written(column: &ColumnSpec) -> Value {
    let mut schema = match column.kind {
        ColumnType::Datetime => json!({ "type": ["integer", "string", "null"], "format": "date-time" }),
        ColumnType::Decimal => json!({ "type": ["number", "string", "null"], "format": "decimal" }),
        kind => read(kind),
    };
    if let (true, Some(Value::Array(types))) = (column.required, schema.get_mut("type")) {
        types.pop();
    }
    let limits = &column.limits;
    let number = |bound: &Option<Value>| bound.clone().filter(Value::is_number);
    let nothing = (!column.required).then_some(Value::Null);
    let keywords = [
        ("enum", limits.choices.as_ref().map(|choices| choices.iter().cloned().chain(nothing).collect())),
        ("default", column.default.clone()),
        ("minimum", number(&limits.min)),
        ("maximum", number(&limits.max)),
        ("minLength", limits.min_length.map(Value::from)),
        ("maxLength", limits.max_length.map(Value::from)),
    ];
    for (keyword, value) in keywords.into_iter().filter_map(|(keyword, value)| Some((keyword, value?))) {
        schema[keyword] = value;
    }
    schema
}
