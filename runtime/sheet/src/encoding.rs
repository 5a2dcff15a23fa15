//! Detects the character encoding of a file.

use std::io::{Read, Seek, SeekFrom};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Problem;
use crate::lines::Lines;
use crate::problem::quoted;

/// How many bytes are sampled on each side of the first place that is not valid UTF-8.
const SAMPLE_BYTES: u64 = 128 << 10;

pub(crate) fn detect(
    file: &mut (impl Read + Seek),
    label: Option<&str>,
    notes: &mut Vec<String>,
) -> Result<&'static Encoding, Problem> {
    let start = bytes_at(file, 0, 4)?;
    match (Encoding::for_bom(&start), label, &start[..]) {
        (Some((encoding, _)), ..) => Ok(encoding),
        (.., b"\xd0\xcf\x11\xe0") => Err(Problem::general(
            "this is an .xls workbook, or one with a password; save the sheet as .xlsx or CSV, without a password",
        )),
        (_, Some(label), _) => Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            Problem::general(format!("{} is no encoding; name one such as utf-8 or windows-1252", quoted(label)))
        }),
        (.., [0, 1..=255, ..]) => Ok(UTF_16BE),
        (.., [1..=255, 0, ..]) => Ok(UTF_16LE),
        _ => match first_invalid_utf8(file)? {
            Some(invalid) => code_page(file, invalid, notes),
            None => Ok(UTF_8),
        },
    }
}

/// Returns a problem that locates the first invalid UTF-8 in the file, if there is any.
fn first_invalid_utf8(file: &mut (impl Read + Seek)) -> Result<Option<Problem>, Problem> {
    let mut lines = Lines::new(file, UTF_8)?;
    loop {
        match lines.next_chunk().map(|chunk| chunk.is_some()) {
            Ok(true) => {}
            Ok(false) => return Ok(None),
            Err(invalid) if lines.is_malformed() => return Ok(Some(invalid)),
            Err(problem) => return Err(problem),
        }
    }
}

/// Chooses the encoding of a file that is not UTF-8. A file never names its code page, so only windows-1252, the most
/// common, is assumed, and only if the detector's guess decodes the sample to the same text.
fn code_page(
    file: &mut (impl Read + Seek),
    invalid: Problem,
    notes: &mut Vec<String>,
) -> Result<&'static Encoding, Problem> {
    let around = file.stream_position()?.saturating_sub(SAMPLE_BYTES);
    let (start, sample) = (bytes_at(file, 0, SAMPLE_BYTES)?, bytes_at(file, around, 2 * SAMPLE_BYTES)?);
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, false);
    let guess = detector.guess(None, Utf8Detection::Deny);
    let has_utf8 = |bytes: &[u8]| bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let advice = if has_utf8(&start) || has_utf8(&sample) {
        "other parts are; retype that character, or name the file's encoding with --encoding".to_owned()
    } else if guess.decode(&sample).0 == WINDOWS_1252.decode(&sample).0 {
        notes.push("The file is not UTF-8, and was read as windows-1252; --encoding names another.".into());
        return Ok(WINDOWS_1252);
    } else {
        format!("the file names no encoding; give it with --encoding, which may be {}", guess.name())
    };
    Err(Problem { message: format!("{}, and {advice}", invalid.message), ..invalid })
}

pub(crate) fn bytes_at(file: &mut (impl Read + Seek), offset: u64, length: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(offset))?;
    file.by_ref().take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}
