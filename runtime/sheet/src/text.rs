//! Escapes and unescapes text in CSV cells.
//!
//! Spreadsheets read a leading apostrophe as "this is text". An export adds one to any text that a spreadsheet would
//! run as a formula, or that an import would trim or normalise. So an export contains no formula, and reads back
//! exactly.

use std::borrow::Cow;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// The characters that start a formula. East Asian spreadsheets accept the full-width forms too.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Returns the cell for a text, escaped if necessary.
pub(crate) fn write(text: &str) -> Cow<'_, str> {
    if needs_escape(text) { format!("'{text}").into() } else { text.into() }
}

/// Returns the text in a cell. An escaped cell is taken exactly, and any other is trimmed and normalised.
pub(crate) fn read(cell: &str) -> Cow<'_, str> {
    match cell.strip_prefix('\'') {
        Some(escaped) if needs_escape(escaped) => escaped.into(),
        _ if cell.contains('\r') || !is_nfc(cell) => {
            cell.trim().replace("\r\n", "\n").replace('\r', "\n").nfc().collect::<String>().into()
        }
        _ => cell.trim().into(),
    }
}

/// Whether the text must be escaped. Leading apostrophes are skipped, so that text which looks like an escaped cell is
/// escaped too.
fn needs_escape(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.is_empty() || text.starts_with(FORMULA_STARTS) || text.trim() != text || text.contains('\r') || !is_nfc(text)
}
