//! Decodes a file into numbered lines of text.

use std::io::{Read, Seek};

use encoding_rs::{Decoder, DecoderResult, Encoding};

use crate::Problem;

const CHUNK_BYTES: u64 = 64 << 10;

/// The longest line or record, which bounds the memory that reading takes.
pub(crate) const MAX_RECORD_BYTES: usize = 16 << 20;

pub(crate) struct Lines<F> {
    file: F,
    decoder: Decoder,
    text: String,
    /// Where in `text` the next line starts.
    start: usize,
    /// The number of the line that was returned last.
    pub(crate) number: u64,
    remainder: Remainder,
}

/// What follows, in the file, the text that has been decoded so far.
#[derive(PartialEq)]
enum Remainder {
    More,
    Nothing,
    Malformed,
}

impl<F: Read + Seek> Lines<F> {
    pub(crate) fn new(mut file: F, encoding: &'static Encoding) -> Result<Self, Problem> {
        file.rewind()?;
        let decoder = encoding.new_decoder_with_bom_removal();
        Ok(Self { file, decoder, text: String::new(), start: 0, number: 0, remainder: Remainder::More })
    }

    pub(crate) fn rewind(&mut self) -> Result<(), Problem> {
        self.file.rewind()?;
        self.decoder = self.decoder.encoding().new_decoder_with_bom_removal();
        (self.text, self.start, self.number, self.remainder) = (String::new(), 0, 0, Remainder::More);
        Ok(())
    }

    /// Returns the first character that is neither white space nor in a code fence, and rewinds the file.
    pub(crate) fn first_character(&mut self) -> Result<Option<char>, Problem> {
        let mut found = None;
        while let (None, Some(line)) = (found, self.next()?) {
            found = line.trim_start().chars().next().filter(|_| !is_fence(line));
        }
        self.rewind().map(|()| found)
    }

    /// Returns the next line with its terminator, which is LF, CRLF or CR.
    pub(crate) fn next(&mut self) -> Result<Option<&str>, Problem> {
        let mut searched = 0;
        let length = loop {
            let unread = &self.text.as_bytes()[self.start..];
            let end = unread[searched..].iter().position(|byte| matches!(byte, b'\n' | b'\r')).map(|at| searched + at);
            match (end, &self.remainder) {
                // An LF may follow in the next chunk.
                (Some(at), Remainder::More) if unread[at..] == *b"\r" => searched = at,
                (Some(at), _) => break at + if unread[at..].starts_with(b"\r\n") { 2 } else { 1 },
                (None, Remainder::More) => searched = unread.len(),
                (None, Remainder::Nothing) if unread.is_empty() => return Ok(None),
                (None, Remainder::Nothing) => break unread.len(),
                (None, Remainder::Malformed) => return Err(self.malformed()),
            }
            if searched > MAX_RECORD_BYTES {
                let message = format!("the line is longer than {} MiB", MAX_RECORD_BYTES >> 20);
                return Err(Problem::on_line(self.number + 1, message));
            }
            self.fill()?;
        };
        self.number += 1;
        self.start += length;
        Ok(Some(&self.text[self.start - length..self.start]))
    }

    pub(crate) fn is_malformed(&self) -> bool {
        self.remainder == Remainder::Malformed
    }

    fn fill(&mut self) -> Result<(), Problem> {
        self.text.drain(..std::mem::take(&mut self.start));
        let mut chunk = Vec::new();
        let last = self.file.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)? == 0;
        self.text.reserve(self.decoder.max_utf8_buffer_length_without_replacement(chunk.len()).unwrap_or(0));
        self.remainder = match self.decoder.decode_to_string_without_replacement(&chunk, &mut self.text, last).0 {
            DecoderResult::InputEmpty if last => Remainder::Nothing,
            DecoderResult::InputEmpty => Remainder::More,
            DecoderResult::Malformed(..) | DecoderResult::OutputFull => Remainder::Malformed,
        };
        Ok(())
    }

    fn malformed(&self) -> Problem {
        let (position, name) = (self.text[self.start..].chars().count() + 1, self.decoder.encoding().name());
        Problem::at(self.number + 1, position, format!("the text there is not {name}"))
    }
}

/// Whether the line is a Markdown code fence, which comes along when a table is copied from a chat or a README.
pub(crate) fn is_fence(line: &str) -> bool {
    line.trim().strip_prefix("```").is_some_and(|language| language.chars().all(|c| c.is_ascii_alphabetic()))
}
