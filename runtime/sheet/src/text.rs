//! Text in CSV cells.
//!
//! A leading apostrophe, which spreadsheets take for "this is text", guards whatever they would run as a formula and
//! whatever an import would tidy. So an export holds no formula, and reads back exactly.

use std::borrow::Cow;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// What starts a formula. East Asian spreadsheets take the full-width forms too.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// The cell for a text.
pub(crate) fn write(text: &str) -> Cow<'_, str> {
    if needs_guard(text) { format!("'{text}").into() } else { text.into() }
}

/// The text in a cell.
pub(crate) fn read(cell: &str) -> Cow<'_, str> {
    match cell.strip_prefix('\'') {
        Some(guarded) if needs_guard(guarded) => guarded.into(),
        _ if cell.contains('\r') || !is_nfc(cell) => {
            cell.trim().replace("\r\n", "\n").replace('\r', "\n").nfc().collect::<String>().into()
        }
        _ => cell.trim().into(),
    }
}

/// Looks past leading apostrophes, so that text which resembles a guarded cell is guarded in turn.
fn needs_guard(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.is_empty() || text.starts_with(FORMULA_STARTS) || text.trim() != text || text.contains('\r') || !is_nfc(text)
}
