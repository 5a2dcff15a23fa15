//! The types that handlers return. Each sets its status or its media type, and describes it for OpenAPI.

use std::io;
use std::marker::PhantomData;

use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{HeaderName, StatusCode};
use runnel_host::api::Access;
use runnel_types::{Code, Fault};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::openapi::{Describe, OperationBuilder};
use crate::{ApiResult, INLINE_JSON_BYTES};

impl<T: JsonSchema> Describe for Json<T> {
    fn describe(operation: &mut OperationBuilder) {
        let schema = operation.response_schemas.subschema_for::<T>();
        operation.response("application/json", schema.to_value());
    }
}

/// JSON that may be long, such as a page of rows. If it is, it is written off the async threads.
pub(super) struct LongJson<T>(Vec<u8>, PhantomData<fn() -> T>);

impl<T: Serialize + Send + 'static> LongJson<T> {
    pub(super) async fn of(access: &Access, value: T) -> ApiResult<Self> {
        let mut short = ShortText(Vec::new());
        let text = match serde_json::to_writer(&mut short, &value) {
            Ok(()) => Ok(short.0),
            Err(_) => access.compute(move || serde_json::to_vec(&value)).await?,
        };
        Ok(Self(text.map_err(|error| Fault::new(Code::INTERNAL, error.to_string()))?, PhantomData))
    }
}

/// A buffer that refuses to grow beyond what an async thread may write.
struct ShortText(Vec<u8>);

impl io::Write for ShortText {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > INLINE_JSON_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<T> IntoResponse for LongJson<T> {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], Body::from(self.0)).into_response()
    }
}

impl<T: JsonSchema> Describe for LongJson<T> {
    fn describe(operation: &mut OperationBuilder) {
        Json::<T>::describe(operation);
    }
}

/// A response with another status than 200.
pub(super) struct WithStatus<const STATUS: u16, T>(pub(super) T);

pub(super) type Created<T> = WithStatus<201, Json<T>>;
pub(super) type Accepted<T> = WithStatus<202, Json<T>>;

impl<const STATUS: u16, T: IntoResponse> IntoResponse for WithStatus<STATUS, T> {
    fn into_response(self) -> Response {
        (StatusCode::from_u16(STATUS).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR), self.0).into_response()
    }
}

impl<const STATUS: u16, T: Describe> Describe for WithStatus<STATUS, T> {
    fn describe(operation: &mut OperationBuilder) {
        let outer = std::mem::replace(&mut operation.status, STATUS);
        T::describe(operation);
        operation.status = outer;
    }
}

/// Headers in front of a response add nothing to its description.
impl<V, const N: usize, T: Describe> Describe for ([(HeaderName, V); N], T) {
    fn describe(operation: &mut OperationBuilder) {
        T::describe(operation);
    }
}

/// A response with headers that have fixed values.
pub(super) type WithHeaders<const N: usize, T> = ([(HeaderName, &'static str); N], T);

/// One of two responses. The description lists both.
pub(super) enum Either<L, R> {
    Left(L),
    Right(R),
}

impl<L: IntoResponse, R: IntoResponse> IntoResponse for Either<L, R> {
    fn into_response(self) -> Response {
        match self {
            Self::Left(response) => response.into_response(),
            Self::Right(response) => response.into_response(),
        }
    }
}

impl<L: Describe, R: Describe> Describe for Either<L, R> {
    fn describe(operation: &mut OperationBuilder) {
        L::describe(operation);
        R::describe(operation);
    }
}

/// Defines a response that streams a body of one media type.
macro_rules! streamed {
    ($name:ident, $media_type:literal $(, $parameters:literal)?) => {
        pub(super) struct $name(pub(super) Body);

        impl IntoResponse for $name {
            fn into_response(self) -> Response {
                ([(CONTENT_TYPE, concat!($media_type $(, $parameters)?))], self.0).into_response()
            }
        }

        impl Describe for $name {
            fn describe(operation: &mut OperationBuilder) {
                operation.response($media_type, json!({}));
            }
        }
    };
}

streamed!(Csv, "text/csv", "; charset=utf-8");
streamed!(EventStream, "text/event-stream");
streamed!(JsonLines, "application/jsonl");
streamed!(OctetStream, "application/octet-stream");
