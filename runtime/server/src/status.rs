//! Turns the code of a fault into the HTTP and Connect statuses that the list of error codes gives it.

use connectrpc::ErrorCode;
use http::StatusCode;
use runnel_types::{Code, ConnectStatus, Fault};

/// The statuses of a fault that is about to be sent. A fault that is the server's own failing is logged here.
pub(crate) fn of(fault: &Fault) -> (StatusCode, ErrorCode) {
    // A code that is not in the list was chosen by a user's node or flow, so it is not the server's failing.
    let code = Code::find(&fault.code).unwrap_or(Code::INVALID_ARGUMENT);
    let http = StatusCode::from_u16(code.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    if http == StatusCode::INTERNAL_SERVER_ERROR {
        tracing::error!(%fault, "a request failed");
    }
    (http, connect(code.connect_status()))
}

fn connect(status: ConnectStatus) -> ErrorCode {
    match status {
        ConnectStatus::InvalidArgument => ErrorCode::InvalidArgument,
        ConnectStatus::DeadlineExceeded => ErrorCode::DeadlineExceeded,
        ConnectStatus::NotFound => ErrorCode::NotFound,
        ConnectStatus::AlreadyExists => ErrorCode::AlreadyExists,
        ConnectStatus::PermissionDenied => ErrorCode::PermissionDenied,
        ConnectStatus::ResourceExhausted => ErrorCode::ResourceExhausted,
        ConnectStatus::FailedPrecondition => ErrorCode::FailedPrecondition,
        ConnectStatus::Aborted => ErrorCode::Aborted,
        ConnectStatus::Unimplemented => ErrorCode::Unimplemented,
        ConnectStatus::Internal => ErrorCode::Internal,
        ConnectStatus::Unavailable => ErrorCode::Unavailable,
        ConnectStatus::DataLoss => ErrorCode::DataLoss,
        ConnectStatus::Unauthenticated => ErrorCode::Unauthenticated,
    }
}
