//! Estimates the memory that compiling a component takes, from the sizes of its parts.
//!
//! The factors are fitted to the built-in components: `js` has 3.8 MB of code, and compiling it takes about 110 MB.

use runnel_types::MIB;

/// The compiler's threads and tables, whatever it compiles.
const BASE_BYTES: usize = 2 * MIB;
/// The file is held as it was read, and its data is copied into the object file, the mapped code and the cache entry.
const BYTES_PER_FILE_BYTE: usize = 5;
/// The machine code and metadata of all functions are held until they are linked.
const BYTES_PER_CODE_BYTE: usize = 18;
const BYTES_PER_FUNCTION: usize = 2048;
/// Each thread holds the intermediate forms of the function that it is compiling.
const WORKING_BYTES_PER_CODE_BYTE: usize = 150;

const MODULE_SECTION: u8 = 1;
const COMPONENT_SECTION: u8 = 4;
const CODE_SECTION: u8 = 10;
const HEADER_BYTES: usize = 8;

/// The sizes that the compiler's memory depends on.
#[derive(Default)]
pub(super) struct CodeSize {
    file: usize,
    code: usize,
    functions: usize,
    largest_function: usize,
}

impl CodeSize {
    /// Measures a component. It stops quietly at a malformed part, since the compiler stops there too.
    pub(super) fn of(file: &[u8]) -> Self {
        let mut size = Self { file: file.len(), ..Self::default() };
        let mut unread = vec![(file, true)];
        while let Some((binary, is_component)) = unread.pop() {
            let mut rest = binary.get(HEADER_BYTES..).unwrap_or_default();
            while let Some((&id, section)) = rest.split_off_first().zip(take_sized(&mut rest)) {
                match (is_component, id) {
                    (true, MODULE_SECTION | COMPONENT_SECTION) if section.len() > HEADER_BYTES => {
                        unread.push((section, id == COMPONENT_SECTION));
                    }
                    (false, CODE_SECTION) => size.add_functions(section),
                    _ => {}
                }
            }
        }
        size
    }

    /// The most memory that compiling on this many threads takes.
    pub(super) fn compile_bytes(&self, threads: usize) -> usize {
        let in_progress = self.largest_function.saturating_mul(threads).min(self.code);
        let parts = [
            (self.file, BYTES_PER_FILE_BYTE),
            (self.code, BYTES_PER_CODE_BYTE),
            (self.functions, BYTES_PER_FUNCTION),
            (in_progress, WORKING_BYTES_PER_CODE_BYTE),
        ];
        parts.into_iter().map(|(count, bytes)| count.saturating_mul(bytes)).fold(BASE_BYTES, usize::saturating_add)
    }

    fn add_functions(&mut self, mut section: &[u8]) {
        self.code += section.len();
        let count = take_number(&mut section).unwrap_or(0);
        for body in std::iter::from_fn(|| take_sized(&mut section)).take(count) {
            self.functions += 1;
            self.largest_function = self.largest_function.max(body.len());
        }
    }
}

/// Reads a length and that many bytes.
fn take_sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_number(bytes)?;
    bytes.split_off(..length)
}

/// Reads an unsigned 32-bit number in LEB128.
fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for shift in (0..32).step_by(7) {
        let byte = bytes.split_off_first()?;
        number |= usize::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(number);
        }
    }
    None
}
