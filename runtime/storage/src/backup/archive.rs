//! The backup file. This is a stored format.
//!
//! A line that names the format is followed by one zstd frame with a checksum. The frame holds the header, the chunks
//! of the database's dump, and an end mark. Each of these is a length followed by a JSON [`Record`]. A record of rows
//! is followed by their values.

use std::collections::HashSet;
use std::io::{self, BufReader, BufWriter, Read, Write};

use runnel_control::Manifest;
use runnel_db::{Connection, DumpChunk, Location, Value, params};
use runnel_types::{Code, Fault, Timestamp, system_time};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::{Loader, SCHEMA_VERSION, is_absent};
use crate::{Error, Result};

const MAGIC: &[u8] = b"runnel backup 1\n";

/// The largest field that is read. It is SQLite's limit on one value, and far more than any record needs.
const MAX_FIELD_BYTES: u32 = 1_000_000_000;

/// The most values in one chunk, which is the most parameters that SQLite allows in one statement.
const MAX_VALUES: usize = 32_766;

/// The first record of a backup, which describes it.
#[derive(Serialize, Deserialize)]
pub struct Header {
    /// The tenant's part of the control database.
    pub manifest: Manifest,
    /// When the backup was taken.
    pub taken_at: Timestamp,
    schema_version: u32,
    triggers: HashSet<Ulid>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Record {
    Header(Box<Header>),
    Schema(String),
    Rows { table: String, columns: Vec<String>, values: usize },
    End,
}

/// Writes a backup, and returns the number of rows. With `is_live` it reads from one snapshot. Without it, nobody may
/// write to the database meanwhile.
pub fn back_up(location: &Location, manifest: Manifest, is_live: bool, mut output: impl Write) -> Result<u64> {
    let failed = |error| Error::from(Fault::new(Code::UNAVAILABLE, format!("the backup cannot be sent: {error}")));
    let mut header = Header { manifest, taken_at: system_time(), schema_version: 0, triggers: HashSet::new() };
    let mut source = (!is_absent(location)).then(|| Connection::open_reader(location)).transpose()?;
    if let Some(connection) = &mut source {
        if is_live {
            connection.begin_read()?;
        }
        header.schema_version = connection.schema_version()?;
        if let Location::File(path) = location {
            runnel_db::sync_wal(path)?;
        }
        if header.schema_version > 0 {
            for mut row in connection.query("SELECT id FROM flow_trigger", params![])? {
                header.triggers.insert(row.next()?);
            }
        }
    }
    let begin = || {
        output.write_all(MAGIC)?;
        let mut encoder = zstd::Encoder::new(output, zstd::DEFAULT_COMPRESSION_LEVEL)?;
        encoder.include_checksum(true)?;
        let mut output = BufWriter::new(encoder);
        write_record(&mut output, &Record::Header(Box::new(header))).map(|()| output)
    };
    let mut output = begin().map_err(failed)?;
    let mut rows = 0;
    if let Some(mut connection) = source {
        connection.dump(|chunk| {
            rows += chunk.rows() as u64;
            write_chunk(&mut output, chunk).map_err(failed)
        })?;
        connection.rollback()?;
    }
    write_record(&mut output, &Record::End).and_then(|()| output.into_inner()?.finish()?.flush()).map_err(failed)?;
    Ok(rows)
}

fn write_chunk(output: &mut impl Write, chunk: DumpChunk) -> io::Result<()> {
    let (table, columns, values) = match chunk {
        DumpChunk::Schema(sql) => return write_record(output, &Record::Schema(sql)),
        DumpChunk::Rows { table, columns, values } => (table, columns, values),
    };
    write_record(output, &Record::Rows { table, columns, values: values.len() })?;
    values.iter().try_for_each(|value| match value {
        Value::Null => output.write_all(b"n"),
        Value::Integer(number) => output.write_all(b"i").and_then(|()| output.write_all(&number.to_le_bytes())),
        Value::Real(number) => output.write_all(b"r").and_then(|()| output.write_all(&number.to_le_bytes())),
        Value::Text(text) => output.write_all(b"t").and_then(|()| write_field(output, text.as_bytes())),
        Value::Blob(bytes) => output.write_all(b"b").and_then(|()| write_field(output, bytes)),
    })
}

fn write_record(output: &mut impl Write, record: &Record) -> io::Result<()> {
    write_field(output, &serde_json::to_vec(record)?)
}

fn write_field(output: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    output.write_all(&u32::try_from(bytes.len()).map_err(io::Error::other)?.to_le_bytes())?;
    output.write_all(bytes)
}

/// A backup whose header has been read.
pub struct Archive {
    /// The header of the backup.
    pub header: Header,
    input: Input,
}

impl Archive {
    /// Reads the header. A backup by a later release is refused.
    pub fn open(mut input: impl Read + Send + 'static) -> Result<Self> {
        let mut magic = [0; MAGIC.len()];
        if input.read_exact(&mut magic).is_err() || magic != MAGIC {
            let message = "this is no backup that this release can read; `runnel tenant backup` makes one";
            return Err(Fault::new(Code::INVALID_BACKUP, message).into());
        }
        let mut input = Input(Box::new(BufReader::new(zstd::Decoder::new(input).map_err(damaged)?)));
        let Record::Header(header) = input.record().map_err(damaged)? else { return Err(damaged("it has no header")) };
        if header.schema_version > SCHEMA_VERSION {
            let cause = runnel_db::Error::TooNew { found: header.schema_version, supported: SCHEMA_VERSION };
            return Err(Fault::new(Code::INVALID_BACKUP, format!("the backup is too new: {cause}")).into());
        }
        Ok(Self { header: *header, input })
    }

    /// Fills an empty database, and returns the number of rows.
    ///
    /// A trigger's id is part of its URL. So in a copy that will exist beside the original, the triggers get new ids,
    /// which are derived from `copy_for`, the id of the new tenant.
    pub fn load(&mut self, location: &Location, copy_for: Option<Ulid>) -> Result<u64> {
        let mut loader = Loader::new(location)?;
        let load_error = |error: Error| if error.is_transient() { error } else { damaged(error) };
        while let Some(mut chunk) = self.input.chunk().map_err(damaged)? {
            if let (DumpChunk::Rows { values, .. }, Some(tenant)) = (&mut chunk, copy_for) {
                values.iter_mut().for_each(|value| self.remap_trigger_id(value, tenant));
            }
            loader.add(chunk).map_err(load_error)?;
        }
        loader.finish().map_err(load_error)
    }

    /// Decodes every record and value as [`Self::load`] does, checks the checksum, and returns the number of rows.
    pub fn verify(mut self) -> Result<u64> {
        let mut rows = 0;
        while let Some(chunk) = self.input.chunk().map_err(damaged)? {
            rows += chunk.rows() as u64;
        }
        Ok(rows)
    }

    fn remap_trigger_id(&self, value: &mut Value, tenant: Ulid) {
        let id = value.as_blob().and_then(|bytes| bytes.as_slice().try_into().ok()).map(Ulid::from_bytes);
        if let Some(id) = id.filter(|id| self.header.triggers.contains(id)) {
            *value = Value::Blob(Ulid::from(u128::from(id) ^ tenant.random()).to_bytes().to_vec());
        }
    }
}

struct Input(Box<dyn Read + Send>);

impl Input {
    fn chunk(&mut self) -> io::Result<Option<DumpChunk>> {
        match self.record()? {
            Record::Schema(sql) => Ok(Some(DumpChunk::Schema(sql))),
            Record::Rows { table, columns, values: count @ ..=MAX_VALUES } => {
                let values = (0..count).map(|_| self.value()).collect::<io::Result<_>>()?;
                Ok(Some(DumpChunk::Rows { table, columns, values }))
            }
            // The checksum is verified only when the frame is read to its end.
            Record::End if self.0.read(&mut [0])? == 0 => Ok(None),
            _ => Err(io::Error::other("a record is out of place")),
        }
    }

    fn record(&mut self) -> io::Result<Record> {
        Ok(serde_json::from_slice(&self.field()?)?)
    }

    fn value(&mut self) -> io::Result<Value> {
        Ok(match &self.array()? {
            b"n" => Value::Null,
            b"i" => Value::Integer(i64::from_le_bytes(self.array()?)),
            b"r" => Value::Real(f64::from_le_bytes(self.array()?)),
            b"t" => Value::Text(String::from_utf8(self.field()?).map_err(io::Error::other)?),
            b"b" => Value::Blob(self.field()?),
            _ => return Err(io::Error::other("a value has no known type")),
        })
    }

    fn field(&mut self) -> io::Result<Vec<u8>> {
        let length = u32::from_le_bytes(self.array()?);
        // The buffer grows as bytes arrive, so that a damaged length cannot cause a huge allocation.
        let mut bytes = Vec::new();
        self.0.by_ref().take(length.min(MAX_FIELD_BYTES).into()).read_to_end(&mut bytes)?;
        if bytes.len() == length as usize { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    let message = format!("the backup is damaged or cut short ({cause}), so nothing was changed; use another copy");
    Fault::new(Code::INVALID_BACKUP, message).into()
}
