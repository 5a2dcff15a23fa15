//! Writes the fields of a query or a form.

use runnel_sdk::values::{Entries, Object, Pairs};
use runnel_sdk::{Json, Result};

/// Gives the fields as `application/x-www-form-urlencoded` text.
pub fn encode(Object(fields): Object, nested: bool) -> Result<String> {
    let mut form = form_urlencoded::Serializer::new(String::new());
    if nested {
        for (name, value) in fields.parse::<Entries<Json>>()?.0 {
            flatten(&name, &value, &mut |name, value| _ = form.append_pair(name, value))?;
        }
    } else {
        form.extend_pairs(fields.parse::<Pairs>()?.0);
    }
    Ok(form.finish())
}

/// Calls `add` for each plain value inside `value`, with a name such as `a[b][0]`.
fn flatten(name: &str, value: &Json, add: &mut dyn FnMut(&str, &str)) -> Result<()> {
    if value.is_object() {
        for (key, member) in value.parse::<Entries<Json>>()?.0 {
            flatten(&format!("{name}[{key}]"), &member, add)?;
        }
    } else if value.is_array() {
        for (index, item) in value.parse::<Vec<Json>>()?.iter().enumerate() {
            // A name such as `tags[]` already says how its list is written.
            let name = if name.ends_with("[]") { name.to_owned() } else { format!("{name}[{index}]") };
            flatten(&name, item, add)?;
        }
    } else if !value.is_null() {
        add(name, &value.to_plain_text());
    }
    Ok(())
}
