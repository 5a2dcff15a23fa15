//! Converts Rust values to SQL values and back. No conversion panics or silently drops bits.

use ulid::Ulid;

use crate::{Error, Result, Value};

/// Builds the parameters of a statement from values that implement [`ToSql`](crate::ToSql).
#[macro_export]
macro_rules! params {
    ($($value:expr),* $(,)?) => {
        ::std::vec::Vec::<$crate::Value>::from([$($crate::ToSql::to_sql($value)),*])
    };
}

/// A value that can be a parameter. Owned text and bytes are moved; references are copied.
pub trait ToSql {
    /// Converts the value to a SQL value.
    fn to_sql(self) -> Value;
}

/// A value that can be read from a column.
pub trait FromSql: Sized {
    /// Converts a SQL value. Returns `None` if it has another type or is out of range.
    fn from_sql(value: Value) -> Option<Self>;
}

macro_rules! to_sql {
    ($($type:ty => |$value:ident| $convert:expr;)*) => {$(
        impl ToSql for $type {
            fn to_sql(self) -> Value {
                let $value = self;
                $convert
            }
        }
    )*};
}

to_sql! {
    Value => |value| value;
    bool => |flag| Value::Integer(flag.into());
    f64 => |number| Value::Real(number);
    String => |text| Value::Text(text);
    &str => |text| Value::Text(text.to_owned());
    Vec<u8> => |bytes| Value::Blob(bytes);
    &[u8] => |bytes| Value::Blob(bytes.to_vec());
    Ulid => |id| Value::Blob(id.to_bytes().to_vec());
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        /// Counts and limits beyond SQLite's range become its largest integer.
        impl ToSql for $type {
            fn to_sql(self) -> Value {
                Value::Integer(self.try_into().unwrap_or(i64::MAX))
            }
        }

        impl FromSql for $type {
            fn from_sql(value: Value) -> Option<Self> {
                value.as_integer().and_then(|&number| number.try_into().ok())
            }
        }
    )*};
}

integers!(u8, u16, u32, u64, usize, i32, i64);

impl<const N: usize> ToSql for [u8; N] {
    fn to_sql(self) -> Value {
        Value::Blob(self.to_vec())
    }
}

impl<T: ToSql> ToSql for Option<T> {
    fn to_sql(self) -> Value {
        self.map_or(Value::Null, T::to_sql)
    }
}

impl<T: ToSql + Clone> ToSql for &T {
    fn to_sql(self) -> Value {
        self.clone().to_sql()
    }
}

impl FromSql for Value {
    fn from_sql(value: Value) -> Option<Self> {
        Some(value)
    }
}

impl FromSql for bool {
    fn from_sql(value: Value) -> Option<Self> {
        value.as_integer().map(|&number| number != 0)
    }
}

impl FromSql for f64 {
    fn from_sql(value: Value) -> Option<Self> {
        match value {
            Value::Real(number) => Some(number),
            Value::Integer(number) => Some(number as f64),
            _ => None,
        }
    }
}

impl FromSql for String {
    fn from_sql(value: Value) -> Option<Self> {
        match value {
            Value::Text(text) => Some(text),
            Value::Blob(bytes) => Self::from_utf8(bytes).ok(),
            _ => None,
        }
    }
}

impl FromSql for Vec<u8> {
    fn from_sql(value: Value) -> Option<Self> {
        match value {
            Value::Blob(bytes) => Some(bytes),
            Value::Text(text) => Some(text.into_bytes()),
            _ => None,
        }
    }
}

impl<const N: usize> FromSql for [u8; N] {
    fn from_sql(value: Value) -> Option<Self> {
        value.as_blob()?.as_slice().try_into().ok()
    }
}

impl FromSql for Ulid {
    fn from_sql(value: Value) -> Option<Self> {
        FromSql::from_sql(value).map(Self::from_bytes)
    }
}

impl<T: FromSql> FromSql for Option<T> {
    fn from_sql(value: Value) -> Option<Self> {
        match value {
            Value::Null => Some(None),
            value => T::from_sql(value).map(Some),
        }
    }
}

/// Returns the length of a text or a blob in bytes. Other values are too small to count.
pub(super) fn size(value: &Value) -> usize {
    match value {
        Value::Text(text) => text.len(),
        Value::Blob(bytes) => bytes.len(),
        _ => 0,
    }
}

/// One row of a result. Each column can be taken once.
#[derive(Debug)]
pub struct Row {
    values: Vec<Value>,
    next: usize,
}

impl Row {
    pub(super) fn new(values: Vec<Value>) -> Self {
        Self { values, next: 0 }
    }

    pub(super) fn size(&self) -> usize {
        self.values.iter().map(size).sum()
    }

    /// Takes the column at `index`, counted from 0.
    pub fn get<T: FromSql>(&mut self, index: usize) -> Result<T> {
        let column = self.values.get_mut(index).ok_or_else(|| Error::Decode(format!("there is no column {index}")))?;
        T::from_sql(std::mem::replace(column, Value::Null))
            .ok_or_else(|| Error::Decode(format!("column {index} is not a {}", std::any::type_name::<T>())))
    }

    /// Takes the next column, starting with the first.
    #[expect(clippy::should_implement_trait, reason = "each column has a type of its own, which Iterator cannot say")]
    pub fn next<T: FromSql>(&mut self) -> Result<T> {
        self.next += 1;
        self.get(self.next - 1)
    }
}
