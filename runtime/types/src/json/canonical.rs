//! Validates JSON from outside and rewrites it as canonical text, without building a tree.

use std::fmt;

use serde::Serialize;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::scan::{self, HOLE};
use super::value::{Buffer, Hole};
use super::{Json, JsonBuilder, MIN_SHARED_BYTES, checked_text, depth_limit, syntax_fault};
use crate::Fault;

impl Json {
    /// Parses input from outside. It accepts, refuses and means exactly what [`parse`](super::parse) does.
    pub fn parse(bytes: &[u8], max_depth: usize) -> Result<Self, Fault> {
        let text = checked_text(bytes, max_depth)?;
        let value = Canonicalizer::run(&text, &[]).map_err(syntax_fault)?;
        // Callers parse large input on a thread that may block, so this is the place to do the other linear work too.
        value.fill_cache();
        Ok(value)
    }

    /// Parses what a node returned for `input`. Where the text repeats a shared part of `input`, the result shares that
    /// part too, and that part is not parsed again.
    pub fn parse_output(text: &str, max_depth: usize, input: &Self) -> Result<Self, Fault> {
        if text.len() >= MIN_SHARED_BYTES {
            input.fill_cache();
            if let Some(value) = parse_around_shared(text, depth_limit(max_depth), input) {
                value.fill_cache();
                return Ok(value);
            }
        }
        Self::parse(text.as_bytes(), max_depth)
    }

    /// Computes what storing and accounting for a large value will need.
    fn fill_cache(&self) {
        if let Some(buffer) = self.buffer.as_ref().filter(|_| self.is_large()) {
            buffer.digest();
            buffer.index_allowance();
        }
    }

    /// Returns an upper bound of the value's depth, which is the depth of its whole buffer.
    fn depth_bound(&self) -> usize {
        let Some(buffer) = &self.buffer else { return 0 };
        let of_hole = |at| buffer.holes_in(&(at..at + 1)).first().map_or(0, |hole| hole.value.depth_bound());
        *buffer.cache().depth.get_or_init(|| scan::depth(buffer.text.as_bytes(), of_hole))
    }
}

/// A part of the input that was found in the output, where `null` has been put in its place.
struct Found<'a> {
    /// How many other `null`s precede it.
    nulls_before: usize,
    marker: u8,
    hole: &'a Hole,
}

/// Returns `None` if nothing is shared or anything is in doubt. A plain parse then decides, and words the error.
fn parse_around_shared(text: &str, depth_limit: usize, input: &Json) -> Option<Json> {
    let (source, candidates @ [_, ..]) = (input.buffer.as_ref()?, input.holes()) else { return None };
    let (bytes, mut rest, mut found) = (text.as_bytes(), String::new(), Vec::<Found<'_>>::new());
    let (mut at, mut copied, mut depth, mut nulls) = (0, 0, 0usize, 0);
    // The search gives up when it has cost a few times as much as reading the text.
    let mut effort = 4 * text.len();
    // Parts usually come back in the order in which they were given, so the search starts after the last match.
    let mut next = 0;
    while at < bytes.len() {
        if matches!(bytes[at], b'"' | b'[' | b'{') && effort > 0 && bytes.len() - at >= MIN_SHARED_BYTES {
            let mut order = (next..candidates.len()).chain(0..next);
            if let Some(number) = order.find(|n| begins_with(&bytes[at..], source, &candidates[*n], &mut effort)) {
                let hole = &candidates[number];
                let marker = source.text.as_bytes()[hole.at];
                if marker == HOLE && depth + hole.value.depth_bound() > depth_limit {
                    return None;
                }
                rest.extend([text.get(copied..at)?, "null"]);
                found.push(Found { nulls_before: nulls, marker, hole });
                (at, copied, nulls, next) = (at + hole.len, at + hole.len, nulls + 1, number + 1);
                continue;
            }
        }
        match bytes[at] {
            b'"' => at = scan::string_end(bytes, at) - 1,
            b'[' | b'{' if depth == depth_limit => return None,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.checked_sub(1)?,
            // Outside strings, valid JSON has this letter only at the start of `null`.
            b'n' => nulls += 1,
            _ => {}
        }
        at += 1;
    }
    found.first()?;
    rest.push_str(text.get(copied..)?);
    Canonicalizer::run(&rest, &found).ok()
}

/// Returns whether `text` begins with what a hole of `source` stands for, and takes the cost from `effort`.
fn begins_with(mut text: &[u8], source: &Buffer, hole: &Hole, effort: &mut usize) -> bool {
    /// Text is compared in blocks, so that the cost of a mismatch is known.
    const BLOCK_BYTES: usize = 1024;
    *effort = effort.saturating_sub(8);
    let mut matches = |block: &[u8]| {
        let is_near = *effort > 0 && text.first() == block.first() && text.starts_with(&block[..block.len().min(8)]);
        *effort = effort.saturating_sub(if is_near { block.len() } else { 0 });
        is_near && text.split_off(..block.len()) == Some(block)
    };
    source.write_hole(hole, &mut |piece| piece.as_bytes().chunks(BLOCK_BYTES).all(&mut matches))
}

/// Writes each value that serde_json reads. The parser and the serialiser are those of `Value`, so errors and spellings
/// are the same as if the value had been built.
struct Canonicalizer<'a> {
    out: JsonBuilder,
    /// Where each member of the objects that are open begins.
    members: Vec<usize>,
    /// The shared parts that have not been reached yet.
    found: &'a [Found<'a>],
    nulls: usize,
    has_holes: bool,
}

impl<'a> Canonicalizer<'a> {
    fn run(text: &str, found: &'a [Found<'a>]) -> serde_json::Result<Json> {
        let out = JsonBuilder::with_capacity(text.len());
        let mut this = Self { out, members: Vec::new(), found, nulls: 0, has_holes: !found.is_empty() };
        let mut deserializer = serde_json::Deserializer::from_str(text);
        deserializer.disable_recursion_limit();
        deserializer.deserialize_any(&mut this)?;
        deserializer.end()?;
        Ok(this.out.finish())
    }

    fn write<E: Error>(&mut self, scalar: impl Serialize) -> Result<(), E> {
        serde_json::to_writer(self.out.text_mut(), &scalar).map_err(E::custom)
    }

    /// Ends a container. Each child has been followed by a comma, and the bracket replaces the last one.
    fn close(&mut self, bracket: u8) {
        let text = self.out.text_mut();
        text.pop_if(|last| *last == b',');
        text.push(bracket);
    }

    /// Rewrites the object that is being written if it repeats a key. As in a map, the last value takes the place of
    /// the first. The object's members begin at `first` in `self.members`.
    fn merge_repeated_keys<E: Error>(&mut self, first: usize) -> Result<(), E> {
        let (text, members) = (self.out.text_mut(), &mut self.members[first..]);
        let [start, _, ..] = *members else { return Ok(()) };
        members.sort_unstable_by_key(|member| (scan::key(text, *member), *member));
        let has_same_key = |a: &usize, b: &usize| scan::key(text, *a) == scan::key(text, *b);
        if members.chunk_by(has_same_key).count() == members.len() {
            return Ok(());
        }
        if self.has_holes {
            return Err(E::custom("moving a member would move its holes"));
        }
        let mut kept: Vec<_> = members.chunk_by(has_same_key).map(|same| (same[0], same[same.len() - 1])).collect();
        kept.sort_unstable();
        members.sort_unstable();
        let mut merged = Vec::new();
        for (_, last) in kept {
            let end = members.get(members.partition_point(|member| *member <= last)).copied();
            merged.extend_from_slice(&text[last..end.unwrap_or(text.len())]);
        }
        text.truncate(start);
        text.append(&mut merged);
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for &mut Canonicalizer<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Canonicalizer<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("any JSON value")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        match self.found {
            [Found { nulls_before, marker, hole }, rest @ ..] if *nulls_before == self.nulls => {
                self.out.push_hole(*marker, hole.value.clone(), hole.len);
                self.found = rest;
            }
            _ => self.out.push_raw("null"),
        }
        self.nulls += 1;
        Ok(())
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        self.write(value)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.write(value)
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.write(value)
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        self.write(value)
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        self.write(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.out.text_mut().push(b'[');
        while items.next_element_seed(&mut *self)?.is_some() {
            self.out.text_mut().push(b',');
        }
        self.close(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let first = self.members.len();
        self.out.text_mut().push(b'{');
        let mut start = self.out.text_mut().len();
        while members.next_key_seed(&mut *self)?.is_some() {
            self.members.push(start);
            self.out.text_mut().push(b':');
            members.next_value_seed(&mut *self)?;
            self.out.text_mut().push(b',');
            start = self.out.text_mut().len();
        }
        self.merge_repeated_keys(first)?;
        self.members.truncate(first);
        self.close(b'}');
        Ok(())
    }
}
