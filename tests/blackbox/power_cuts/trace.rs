//! The system calls of a server, as strace records them. A moment is the number of a line in that record.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The header that carries a request's number, by which its answer is found in the trace.
pub const REQUEST_NUMBER: &str = "x-request-number";

/// A `?` marks a call that some processors lack.
const CALLS: &str = "?open,openat,pwrite64,write,ftruncate,?rename,?renameat,renameat2,?unlink,unlinkat,\
    fsync,fdatasync,recvfrom,writev,sendto,sendmsg";

/// A script that runs its arguments under strace. Each sync is made slow, so that what does not wait for it is early.
pub fn strace(output: &Path) -> String {
    let slow = "-e inject=fsync,fdatasync:delay_enter=3ms";
    format!("exec strace -D -f -y -xx -s 1000000 --seccomp-bpf -e 'trace={CALLS}' {slow} -o '{}'", output.display())
}

/// What a call did to a file or a folder.
pub enum Action {
    /// Creates the file unless it exists.
    Create,
    Write {
        offset: usize,
        bytes: Vec<u8>,
    },
    Truncate {
        length: usize,
    },
    Rename {
        to: PathBuf,
    },
    Unlink,
    Sync,
}

/// A call that succeeded, on a path that is relative to the data folder.
pub struct Call {
    pub began: usize,
    pub ended: usize,
    pub path: PathBuf,
    pub action: Action,
}

/// What a server did to its data folder, and when it answered.
#[derive(Default)]
pub struct Trace {
    /// In the order in which they ended.
    pub calls: Vec<Call>,
    /// For each request's number, the moment at which its answer began to be sent.
    pub answers: HashMap<usize, usize>,
    /// The moment after the last.
    pub end: usize,
}

impl Trace {
    /// Reads the output of [`strace`], and keeps the calls that concern `folder`.
    pub fn parse(text: &str, folder: &Path) -> Self {
        let mut parser = Parser { folder, trace: Self::default(), offsets: HashMap::new(), requests: HashMap::new() };
        // A call takes two lines if another thread makes one meanwhile.
        let mut unfinished = HashMap::new();
        for (moment, line) in text.lines().enumerate() {
            let (thread, rest) = line.split_once(' ').unwrap();
            let rest = rest.trim_start();
            if let Some(start) = rest.strip_suffix(" <unfinished ...>") {
                unfinished.insert(thread, (moment, start));
            } else if let Some(resumed) = rest.strip_prefix("<... ") {
                let (began, start) = unfinished.remove(thread).unwrap();
                parser.add(began, moment, &format!("{start}{}", resumed.split_once("resumed>").unwrap().1));
            } else {
                parser.add(moment, moment, rest);
            }
            parser.trace.end = moment + 1;
        }
        parser.trace
    }
}

struct Parser<'a> {
    folder: &'a Path,
    trace: Trace,
    /// Where the next `write` to each file goes.
    offsets: HashMap<PathBuf, usize>,
    /// The request that each socket has yet to answer.
    requests: HashMap<PathBuf, usize>,
}

impl Parser<'_> {
    /// Takes a call such as `ftruncate(7<PATH>, 0) = 0`. It gives `None` for a failed call or one of no interest.
    fn add(&mut self, began: usize, ended: usize, call: &str) -> Option<()> {
        let (call, result) = call.rsplit_once(" = ")?;
        let count: usize = result.split([' ', '<']).next()?.parse().ok()?;
        let (name, arguments) = call.trim_end().strip_suffix(')')?.split_once('(')?;
        // Strings and paths are all in hexadecimal, so they hold no comma or quote.
        let string = |index: usize| arguments.split('"').nth(2 * index + 1).map(unescape);
        let last_number = || arguments.rsplit(' ').next().unwrap().parse().unwrap();
        let mut record = |path: &Path, action| {
            let path = path.strip_prefix(self.folder).ok()?.to_owned();
            self.trace.calls.push(Call { began, ended, path, action });
            Some(())
        };
        match name {
            "open" | "openat" => {
                let path = path_of_descriptor(result)?;
                if arguments.contains("O_CREAT") {
                    self.offsets.insert(path.clone(), 0);
                    record(&path, Action::Create)?;
                }
                arguments.contains("O_TRUNC").then(|| record(&path, Action::Truncate { length: 0 }))?
            }
            "unlink" | "unlinkat" => record(&to_path(string(0)?), Action::Unlink),
            "rename" | "renameat" | "renameat2" => {
                let to = to_path(string(1)?).strip_prefix(self.folder).ok()?.to_owned();
                record(&to_path(string(0)?), Action::Rename { to })
            }
            "fsync" | "fdatasync" => record(&path_of_descriptor(arguments)?, Action::Sync),
            "ftruncate" => record(&path_of_descriptor(arguments)?, Action::Truncate { length: last_number() }),
            "recvfrom" => {
                let text = String::from_utf8_lossy(&string(0)?).into_owned();
                let number = text.lines().find_map(|line| line.strip_prefix(REQUEST_NUMBER)?.strip_prefix(": "))?;
                self.requests.insert(path_of_descriptor(arguments)?, number.parse().unwrap()).map(drop)
            }
            _ => {
                let path = path_of_descriptor(arguments)?;
                if let Some(request) = self.requests.remove(&path) {
                    return self.trace.answers.insert(request, began).map(drop);
                }
                let offset = match name {
                    "pwrite64" => last_number(),
                    "write" => self.offsets.get_mut(&path).map(|next| std::mem::replace(next, *next + count))?,
                    _ => return None,
                };
                path.starts_with(self.folder).then_some(())?;
                record(&path, Action::Write { offset, bytes: string(0)?[..count].to_vec() })
            }
        }
    }
}

/// The path of the first descriptor in `text`, as in `7<PATH>`. A file that has been deleted has none.
fn path_of_descriptor(text: &str) -> Option<PathBuf> {
    let (path, rest) = text.split_once('<')?.1.split_once('>')?;
    (!rest.starts_with("(deleted)")).then(|| to_path(unescape(path)))
}

fn to_path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

/// Decodes text such as `\x61\x62`.
fn unescape(text: &str) -> Vec<u8> {
    let digit = |digit: u8| if digit <= b'9' { digit - b'0' } else { digit - b'a' + 10 };
    text.as_bytes().as_chunks().0.iter().map(|[_, _, high, low]| digit(*high) << 4 | digit(*low)).collect()
}
