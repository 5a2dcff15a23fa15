//! [`Json`], and how it is read.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde_json::{Map, Value};

use super::index::{Indexes, MIN_INDEXED_BYTES, key_content};
use super::scan::{self, HOLE, QUOTED_HOLE};
use super::{Digest, JsonBuilder};

/// A value of at least this size is shared when it is placed in another value, and is stored apart from the record
/// that holds it. A smaller one is cheaper to copy.
pub const MIN_SHARED_BYTES: usize = 16 << 10;

/// An immutable JSON value that is held as text. A clone, a field or an item shares the buffer of the whole.
///
/// The text is *canonical*: it is what serialising the parsed value would give, so it has no white space, no repeated
/// keys, and one spelling of each number and string. It can therefore be copied into other JSON as it is.
///
/// [`parse`](Self::parse) makes a value from input, and [`JsonBuilder`] from other values. A large value that is placed
/// in another one is not copied. The outer buffer has a one-byte *hole* there, which refers to the inner buffer.
///
/// Two values are equal if their texts are, so unlike for [`Value`] the order of keys matters. The default is null.
#[derive(Clone, Default)]
pub struct Json {
    /// This is `None` for null, so that a default value allocates nothing.
    pub(super) buffer: Option<Arc<Buffer>>,
    pub(super) range: Range<usize>,
}

/// The type of a JSON value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The value is `null`.
    Null,
    /// The value is `true` or `false`.
    Bool,
    /// The value is a number.
    Number,
    /// The value is a string.
    String,
    /// The value is a list.
    List,
    /// The value is an object.
    Object,
}

/// The text of one value, with the values that its holes stand for.
pub(super) struct Buffer {
    pub text: Box<str>,
    /// The holes, in the order of the text.
    pub holes: Box<[Hole]>,
    /// The length of the longest chain of buffers that this one refers to.
    pub height: u8,
    cache: OnceLock<Box<Cache>>,
}

#[derive(Clone)]
pub(super) struct Hole {
    /// The position of the hole's byte in its buffer.
    pub at: usize,
    pub value: Json,
    /// The length of the text that the hole stands for.
    pub len: usize,
}

/// What is computed about a buffer when it is first needed. Most small buffers never need any of it.
#[derive(Default)]
pub(super) struct Cache {
    pub digest: OnceLock<Digest>,
    pub depth: OnceLock<usize>,
    pub index_allowance: OnceLock<usize>,
    pub indexes: Mutex<Indexes>,
}

/// Receives text piece by piece, and returns `false` to stop.
pub(super) type Sink<'a> = &'a mut dyn FnMut(&str) -> bool;

impl Buffer {
    pub fn new(text: String, holes: Vec<Hole>) -> Self {
        let height = holes.iter().map(|hole| hole.value.height().saturating_add(1)).max().unwrap_or(0);
        Self { text: text.into(), holes: holes.into(), height, cache: OnceLock::new() }
    }

    pub fn cache(&self) -> &Cache {
        self.cache.get_or_init(Box::default)
    }

    pub fn holes_in(&self, range: &Range<usize>) -> &[Hole] {
        let rest = &self.holes[self.holes.partition_point(|hole| hole.at < range.start)..];
        &rest[..rest.partition_point(|hole| hole.at < range.end)]
    }

    /// Passes the text that a hole stands for to `sink`, and returns whether `sink` took all of it.
    pub fn write_hole(&self, hole: &Hole, sink: Sink<'_>) -> bool {
        if self.text.as_bytes()[hole.at] == HOLE {
            return hole.value.write(sink);
        }
        // Canonical text has no control characters, so only these two need an escape.
        let escaped = |text: &str, sink: Sink<'_>| {
            let mut from = 0;
            let mut specials = memchr::memchr2_iter(b'"', b'\\', text.as_bytes());
            specials.all(|at| sink(&text[std::mem::replace(&mut from, at)..at]) && sink("\\")) && sink(&text[from..])
        };
        sink("\"") && hole.value.write(&mut |text| escaped(text, sink)) && sink("\"")
    }
}

impl Json {
    pub(super) fn whole(buffer: Buffer) -> Self {
        Self { range: 0..buffer.text.len(), buffer: Some(Arc::new(buffer)) }
    }

    /// Returns the value's own text, in which a hole is a single byte.
    pub(super) fn own_text(&self) -> &str {
        self.buffer.as_ref().and_then(|buffer| buffer.text.get(self.range.clone())).unwrap_or("null")
    }

    pub(super) fn holes(&self) -> &[Hole] {
        self.buffer.as_ref().map_or(&[], |buffer| buffer.holes_in(&self.range))
    }

    pub(super) fn height(&self) -> u8 {
        self.buffer.as_ref().map_or(0, |buffer| buffer.height)
    }

    /// Passes the text to `sink`, and returns whether `sink` took all of it.
    pub(super) fn write(&self, sink: Sink<'_>) -> bool {
        let (Some(buffer), holes @ [_, ..]) = (&self.buffer, self.holes()) else { return sink(self.own_text()) };
        let mut from = self.range.start;
        let mut up_to = |hole: &Hole| &buffer.text[std::mem::replace(&mut from, hole.at + 1)..hole.at];
        holes.iter().all(|hole| sink(up_to(hole)) && buffer.write_hole(hole, sink))
            && sink(&buffer.text[from..self.range.end])
    }

    /// Returns the value that is written in a range of the same buffer.
    fn slice(&self, range: Range<usize>) -> Self {
        match &self.buffer {
            Some(buffer) if buffer.text.as_bytes().get(range.clone()) == Some(&[HOLE]) => {
                buffer.holes_in(&range).first().map(|hole| hole.value.clone()).unwrap_or_default()
            }
            Some(buffer) if buffer.text.get(range.clone()).is_some() => Self { buffer: Some(buffer.clone()), range },
            _ => Self::default(),
        }
    }

    fn buffer_bytes(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| buffer.text.as_bytes())
    }

    /// Returns the ranges of the value's children if it is of the given kind, and otherwise none.
    fn children(&self, kind: Kind) -> impl Iterator<Item = Range<usize>> {
        scan::children(self.buffer_bytes(), if self.kind() == kind { self.range.clone() } else { 0..0 })
    }

    fn member_value(&self, member: Range<usize>) -> Self {
        self.slice(scan::string_end(self.buffer_bytes(), member.start) + 1..member.end)
    }

    /// Returns the type of the value.
    pub fn kind(&self) -> Kind {
        match self.own_text().as_bytes().first() {
            Some(b'{') => Kind::Object,
            Some(b'[') => Kind::List,
            Some(&(b'"' | QUOTED_HOLE)) => Kind::String,
            Some(b't' | b'f') => Kind::Bool,
            Some(b'n') | None => Kind::Null,
            Some(_) => Kind::Number,
        }
    }

    /// Returns whether the value is null.
    pub fn is_null(&self) -> bool {
        self.kind() == Kind::Null
    }

    /// Returns the length of the value's text in bytes.
    pub fn encoded_len(&self) -> usize {
        self.holes().iter().fold(self.own_text().len(), |len, hole| len.saturating_add(hole.len - 1))
    }

    /// Returns whether the value is large enough to be shared instead of copied.
    pub fn is_large(&self) -> bool {
        self.range.len() >= MIN_SHARED_BYTES || !self.holes().is_empty()
    }

    /// Returns the value's text. It is copied only if parts of it are in other buffers.
    pub fn text(&self) -> Cow<'_, str> {
        if self.holes().is_empty() {
            return Cow::Borrowed(self.own_text());
        }
        let mut text = String::with_capacity(self.encoded_len());
        self.write(&mut |piece| {
            text.push_str(piece);
            true
        });
        Cow::Owned(text)
    }

    /// Returns the content of a string, or `None` for any other value.
    pub fn as_str(&self) -> Option<Cow<'_, str>> {
        match (self.kind(), self.holes()) {
            (Kind::String, [hole]) => Some(hole.value.text()),
            (Kind::String, _) => Some(scan::unquote(self.own_text())),
            _ => None,
        }
    }

    /// Returns the number of items of a list or members of an object, and 0 for any other value.
    pub fn count(&self) -> usize {
        let (Some(buffer), kind @ (Kind::List | Kind::Object)) = (&self.buffer, self.kind()) else { return 0 };
        buffer.index(self.range.clone()).map_or_else(|| self.children(kind).count(), |index| index.count())
    }

    /// Returns a field of an object, or `None` if there is no such field or the value is not an object.
    pub fn get(&self, key: &str) -> Option<Self> {
        let buffer = self.buffer.as_ref().filter(|_| self.kind() == Kind::Object)?;
        let (text, key) = (buffer.text.as_bytes(), scan::escape(key));
        let member = match buffer.index(self.range.clone()) {
            Some(index) => index.member(text, key.as_bytes()),
            None => self.children(Kind::Object).find(|member| key_content(text, member.start) == key.as_bytes()),
        };
        Some(self.member_value(member?))
    }

    /// Returns a field of an object, or null if there is none.
    pub fn field(&self, key: &str) -> Self {
        self.get(key).unwrap_or_default()
    }

    /// Returns an item of a list, or `None` if there is no such item or the value is not a list.
    pub fn item(&self, position: usize) -> Option<Self> {
        let buffer = self.buffer.as_ref().filter(|_| self.kind() == Kind::List)?;
        let item = match buffer.index(self.range.clone()) {
            Some(index) => index.child(position),
            None => self.children(Kind::List).nth(position),
        };
        Some(self.slice(item?))
    }

    /// Follows one segment of a path such as `items.0.name`.
    pub fn step(&self, segment: &str) -> Option<Self> {
        if self.kind() == Kind::List { self.item(segment.parse().ok()?) } else { self.get(segment) }
    }

    /// Returns how many bytes the next [`count`](Self::count), [`get`](Self::get) or [`item`](Self::item) may scan.
    pub fn lookup_cost(&self) -> usize {
        let is_indexed = |buffer: &Arc<Buffer>| buffer.has_index(self.range.start);
        match self.kind() {
            Kind::List | Kind::Object if self.range.len() < MIN_INDEXED_BYTES => self.range.len(),
            Kind::List | Kind::Object if !self.buffer.as_ref().is_some_and(is_indexed) => self.range.len(),
            _ => 0,
        }
    }

    /// Returns the items of a list. Any other value has none.
    pub fn items(&self) -> impl Iterator<Item = Self> {
        self.children(Kind::List).map(|item| self.slice(item))
    }

    /// Returns the keys and values of an object. Any other value has none.
    pub fn members(&self) -> impl Iterator<Item = (Cow<'_, str>, Self)> {
        self.children(Kind::Object).map(|member| {
            let key = str::from_utf8(scan::key(self.buffer_bytes(), member.start)).unwrap_or_default();
            (scan::unquote(key), self.member_value(member))
        })
    }

    /// Calls `find` with each key, string and number in the value, in order, until it returns something.
    pub fn find_text<T>(&self, find: &mut dyn FnMut(&str) -> Option<T>) -> Option<T> {
        let (text, mut holes, mut at) = (self.own_text(), self.holes().iter(), 0);
        while let Some(byte) = text.as_bytes().get(at) {
            let start = at;
            at += 1;
            let found = match *byte {
                HOLE => holes.next()?.value.find_text(find),
                QUOTED_HOLE => find(&holes.next()?.value.text()),
                b'"' => {
                    at = scan::string_end(text.as_bytes(), start);
                    find(&scan::unquote(text.get(start..at)?))
                }
                b'-' | b'0'..=b'9' => {
                    at = scan::value_end(text.as_bytes(), start);
                    find(text.get(start..at)?)
                }
                _ => None,
            };
            if found.is_some() {
                return found;
            }
        }
        None
    }

    /// Returns an upper estimate of the memory that [`to_value`](Self::to_value) allocates.
    pub fn parsed_bytes(&self) -> usize {
        /// What a member takes besides its value: its key, its hash and its slot in the table.
        const MEMBER_BYTES: usize = 64;
        let (text, mut at) = (self.own_text().as_bytes(), 0);
        let mut bytes = text.len();
        while at < text.len() && self.kind() != Kind::String {
            match text[at] {
                b'"' => at = scan::string_end(text, at) - 1,
                b',' | b'[' | b'{' => bytes += size_of::<Value>(),
                b':' => bytes += MEMBER_BYTES,
                _ => {}
            }
            at += 1;
        }
        let is_quoted = |hole: &Hole| self.buffer_bytes()[hole.at] == QUOTED_HOLE;
        let of_hole = |hole: &Hole| if is_quoted(hole) { hole.len } else { hole.value.parsed_bytes() };
        self.holes().iter().map(of_hole).fold(bytes, usize::saturating_add)
    }

    /// Parses the whole value. Unless it is known to be small, charge [`parsed_bytes`](Self::parsed_bytes) first.
    pub fn to_value(&self) -> Value {
        match self.kind() {
            Kind::String => self.as_str().unwrap_or_default().into(),
            Kind::List | Kind::Object => Parser { text: self.own_text(), holes: self.holes(), at: 0 }.value(),
            _ => scan::scalar(self.own_text()),
        }
    }

    /// Returns a value whose text begins with the same `limit` bytes, and is not much longer. It is for display.
    pub fn abbreviated(&self, limit: usize) -> Self {
        if self.encoded_len() <= limit {
            return JsonBuilder::copy_of(self);
        }
        let cut = |text: &str| text[..text.ceil_char_boundary(limit)].to_owned();
        let mut room = limit;
        let mut shorten = |key: usize, value: Self| {
            let value = (room > 0).then(|| value.abbreviated(room.saturating_sub(key)))?;
            room = room.saturating_sub(key + value.encoded_len() + 1);
            Some(value)
        };
        match self.kind() {
            Kind::List => Self::list(self.items().map_while(|item| shorten(0, item))),
            Kind::Object => {
                Self::object(self.members().map_while(|(key, value)| Some((cut(&key), shorten(key.len(), value)?))))
            }
            Kind::String => Self::string(&cut(&self.as_str().unwrap_or_default())),
            _ => JsonBuilder::copy_of(self),
        }
    }
}

/// Builds a [`Value`] from canonical text in one pass.
struct Parser<'a> {
    text: &'a str,
    /// The holes that have not been reached yet.
    holes: &'a [Hole],
    at: usize,
}

impl<'a> Parser<'a> {
    fn value(&mut self) -> Value {
        match self.text.as_bytes().get(self.at).copied() {
            Some(b'[') => {
                let mut items = Vec::new();
                while self.has_child(b']') {
                    items.push(self.value());
                }
                items.shrink_to_fit();
                Value::Array(items)
            }
            Some(b'{') => {
                let mut members = Vec::new();
                while self.has_child(b'}') {
                    let key = scan::unquote(self.token(scan::string_end)).into_owned();
                    self.at += 1;
                    members.push((key, self.value()));
                }
                Value::Object(Map::from_iter(members))
            }
            Some(b'"') => scan::unquote(self.token(scan::string_end)).into(),
            Some(marker @ (HOLE | QUOTED_HOLE)) => {
                self.at += 1;
                let Some(Hole { value, .. }) = self.holes.split_off_first() else { return Value::Null };
                if marker == HOLE { value.to_value() } else { value.text().into() }
            }
            _ => scan::scalar(self.token(scan::value_end)),
        }
    }

    /// Steps over a bracket or a comma, and returns whether a child follows it.
    fn has_child(&mut self, closing: u8) -> bool {
        let (length, has_child) = match self.text.as_bytes().get(self.at..).unwrap_or_default() {
            [b'[' | b'{', next, ..] if *next == closing => (2, false),
            [b'[' | b'{' | b',', ..] => (1, true),
            _ => (1, false),
        };
        self.at += length;
        has_child
    }

    fn token(&mut self, end: fn(&[u8], usize) -> usize) -> &'a str {
        let start = self.at;
        self.at = end(self.text.as_bytes(), start);
        self.text.get(start..self.at).unwrap_or_default()
    }
}

impl fmt::Display for Json {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text())
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.encoded_len() == other.encoded_len() && self.text() == other.text()
    }
}
