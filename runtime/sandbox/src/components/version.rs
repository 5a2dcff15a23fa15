//! Reads and writes a component's own version, which by convention is the text of its custom section `version`.

/// The length of the magic number and the format version with which a WebAssembly file begins.
const HEADER_BYTES: usize = 8;
const CUSTOM_SECTION: u8 = 0;
const SECTION_NAME: &str = "version";
/// A version this short gives a section whose size fits in one byte.
const MAX_VERSION_BYTES: usize = 100;

/// Returns the version that a component's file states, if it states one.
pub fn component_version(file: &[u8]) -> Option<String> {
    let mut rest = file.get(HEADER_BYTES..)?;
    loop {
        let (&id, sized) = rest.split_first()?;
        let section;
        (section, rest) = split_sized(sized)?;
        if id == CUSTOM_SECTION
            && let Some((name, version)) = split_sized(section)
            && name == SECTION_NAME.as_bytes()
        {
            return str::from_utf8(version).ok().filter(|it| it.len() <= MAX_VERSION_BYTES).map(str::to_owned);
        }
    }
}

/// Adds a version to a component's file, unless the file has one or the version is too long.
pub fn add_component_version(file: &mut Vec<u8>, version: &str) {
    if version.len() <= MAX_VERSION_BYTES && component_version(file).is_none() {
        file.extend([CUSTOM_SECTION, (1 + SECTION_NAME.len() + version.len()) as u8, SECTION_NAME.len() as u8]);
        file.extend(SECTION_NAME.bytes().chain(version.bytes()));
    }
}

/// Splits off the bytes whose length comes first, as a LEB128 number of at most five bytes.
fn split_sized(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (number, rest) = bytes.split_at(1 + bytes.iter().take(5).position(|byte| byte & 0x80 == 0)?);
    let length = number.iter().rev().fold(0_u64, |length, byte| (length << 7) | u64::from(byte & 0x7f));
    rest.split_at_checked(length.try_into().ok()?)
}
