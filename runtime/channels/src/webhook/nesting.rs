//! Turns the keys of forms and queries, such as `a[b][0]`, into nested values.
//!
//! An event is first read with flat keys, because the edition of the flow that gets it is known only later.

use std::collections::HashMap;

use http::HeaderMap;
use runnel_types::json::Kind;
use runnel_types::{Code, Fault, Json, excerpt};

use super::body::ContentType;

/// The most pairs of brackets in one key. Values are built recursively.
const MAX_DEPTH: usize = 16;

/// The most names and indexes in a form or query that has keys with brackets. Each costs a map entry.
const MAX_PARTS: usize = 20_000;

/// An event whose query or form may have keys with brackets.
#[derive(Clone, Debug)]
pub struct FlatEvent {
    event: Json,
    has_form: bool,
}

impl FlatEvent {
    /// Returns `None` if nesting cannot change the event of a request with these headers.
    pub fn of(event: &Json, headers: &HeaderMap) -> Option<Self> {
        let content_type = headers.get(http::header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let has_bracket = |fields: Json| fields.members().any(|(key, _)| key.ends_with(']'));
        // `curl -d` labels JSON as a form, and the keys of JSON stay as they are.
        let is_json = || event.field("raw").as_str().is_some_and(|raw| raw.trim_start().starts_with(['{', '[']));
        let has_form = content_type.is_some_and(ContentType::names_form)
            && (event.field("body").is_large() || has_bracket(event.field("body")))
            && !is_json();
        (has_form || has_bracket(event.field("query"))).then(|| Self { event: event.clone(), has_form })
    }

    /// Returns the event with nested keys in `query`, and in `body` and `payload` if they hold a form.
    pub fn nested(&self) -> Result<Json, Fault> {
        let mut event = self.event.with_field("query", nest(self.event.field("query"), "query")?);
        if self.has_form {
            let body = nest(self.event.field("body"), "form")?;
            if self.event.field("payload") == self.event.field("body") {
                event = event.with_field("payload", body.clone());
            }
            event = event.with_field("body", body);
        }
        Ok(event)
    }
}

enum Tree {
    Value(Json),
    Branch(Branch),
}

/// The children of a tree in the order of the request, with the position of each name.
#[derive(Default)]
struct Branch {
    children: Vec<(String, Tree)>,
    positions: HashMap<String, usize>,
}

fn nest(fields: Json, what: &str) -> Result<Json, Fault> {
    if !fields.members().any(|(key, _)| path(&key).is_some()) {
        return Ok(fields);
    }
    let (mut root, mut parts) = (Branch::default(), 0);
    // Plain keys go first, so that a key which clashes with one of them stays flat whatever their order is.
    for is_plain in [true, false] {
        for (key, value) in fields.members().filter(|(key, _)| path(key).is_none() == is_plain) {
            let mut steps = path(&key).map_or(vec![&*key], |steps| steps.take(MAX_DEPTH + 2).collect());
            if steps.len() > MAX_DEPTH + 1 {
                let key = excerpt(&key);
                let message = format!("the {what} key `{key}` nests more than {MAX_DEPTH} levels deep; send JSON");
                return Err(Fault::new(Code::VALUE_TOO_DEEP, message));
            }
            parts += steps.len();
            if parts > MAX_PARTS {
                let message = format!("the keys of the {what} have over {MAX_PARTS} names and indexes; send JSON");
                return Err(Fault::new(Code::BODY_TOO_LARGE, message));
            }
            // A repeated key has a list already.
            let is_list = !is_plain && steps.pop_if(|last| last.is_empty()).is_some();
            let nested =
                if is_list && value.kind() != Kind::List { Json::list([value.clone()]) } else { value.clone() };
            // Which item `a[][b]` belongs to depends on the sender's framework, so such a key is not guessed at.
            if steps[1..].contains(&"") || !root.insert(&steps, nested) {
                root.insert(&[&key], value);
            }
        }
    }
    Ok(root.into_object())
}

/// Splits `a[b][0]` into `a`, `b` and `0`. It returns `None` for a key of any other form.
fn path(key: &str) -> Option<impl Iterator<Item = &str>> {
    let (name, rest) = key.strip_suffix(']')?.split_once('[')?;
    let steps = std::iter::once(name).chain(rest.split("]["));
    (!name.is_empty() && steps.clone().all(|step| !step.contains(['[', ']']))).then_some(steps)
}

impl Branch {
    /// Adds a value. It returns false, and changes nothing, if another value is in the way.
    fn insert(&mut self, steps: &[&str], value: Json) -> bool {
        let Some((name, rest)) = steps.split_first() else { return false };
        if let Some(position) = self.positions.get(*name) {
            return self.children[*position].1.insert(rest, value);
        }
        let mut child = Tree::Value(value.clone());
        if !rest.is_empty() {
            child = Tree::Branch(Self::default());
            child.insert(rest, value);
        }
        self.positions.insert((*name).to_owned(), self.children.len());
        self.children.push(((*name).to_owned(), child));
        true
    }

    fn into_object(self) -> Json {
        Json::object(self.children.into_iter().map(|(name, child)| (name, child.into_json())))
    }
}

impl Tree {
    fn insert(&mut self, steps: &[&str], value: Json) -> bool {
        match self {
            Self::Branch(branch) => branch.insert(steps, value),
            Self::Value(_) => false,
        }
    }

    /// Indexes make a list only if they count from 0 without a gap. Others are often ids, so they stay keys, and a
    /// huge index costs nothing.
    fn into_json(self) -> Json {
        match self {
            Self::Value(value) => value,
            Self::Branch(mut branch) => {
                if !(0..branch.children.len()).all(|index| branch.positions.contains_key(&index.to_string())) {
                    return branch.into_object();
                }
                branch.children.sort_by_key(|(name, _)| name.parse::<usize>().ok());
                Json::list(branch.children.into_iter().map(|(_, child)| child.into_json()))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::webhook::form::urlencoded;

    fn nested(form: &str) -> Result<Value, Fault> {
        nest(urlencoded(form.as_bytes(), None), "form").map(|fields| fields.to_value())
    }

    #[test]
    fn keys_with_brackets_nest_and_lose_nothing() {
        let cases = [
            ("a[b][1]=y&a[b][0]=x&a%5Bc%5D=1&d=2", json!({ "a": { "b": ["x", "y"], "c": "1" }, "d": "2" })),
            ("a[]=1&a[]=2&b[c][]=3", json!({ "a": ["1", "2"], "b": { "c": ["3"] } })),
            ("a[0][x]=1&a[0][y]=2&a[1][x]=3", json!({ "a": [{ "x": "1", "y": "2" }, { "x": "3" }] })),
            (
                "a[99999999999]=1&b[1]=2&c[00]=3",
                json!({ "a": { "99999999999": "1" }, "b": { "1": "2" }, "c": { "00": "3" } }),
            ),
            ("a[b]=1&a[b]=2&0=3", json!({ "a": { "b": ["1", "2"] }, "0": "3" })),
            ("a[b]=1&a=2&c[d]=3&c[d][e]=4", json!({ "a": "2", "a[b]": "1", "c": { "d": "3" }, "c[d][e]": "4" })),
            (
                "a[][x]=1&[b]=2&c[=3&d[e]f]=4&=5",
                json!({ "a[][x]": "1", "[b]": "2", "c[": "3", "d[e]f]": "4", "": "5" }),
            ),
        ];
        for (form, expected) in cases {
            assert_eq!(nested(form).unwrap(), expected, "{form}");
        }
    }

    #[test]
    fn depth_and_size_are_bounded() {
        assert!(nested(&format!("a{}=1", "[b]".repeat(MAX_DEPTH))).is_ok());
        assert_eq!(nested(&format!("a{}=1", "[b]".repeat(MAX_DEPTH + 1))).unwrap_err().code, "VALUE_TOO_DEEP");
        let form = |keys: usize| (0..keys).map(|index| format!("a[{index}]=1")).collect::<Vec<_>>().join("&");
        assert!(nested(&form(MAX_PARTS / 2)).is_ok());
        assert_eq!(nested(&form(MAX_PARTS / 2 + 1)).unwrap_err().code, "BODY_TOO_LARGE");
    }
}
