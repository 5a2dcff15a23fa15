//! What a fault's code means in HTTP and in Connect.

use connectrpc::ErrorCode;
use http::StatusCode;
use runnel_types::Fault;

/// The status of a fault that is about to be sent. One that is the server's own failing is logged.
pub(crate) fn of(fault: &Fault) -> (StatusCode, ErrorCode) {
    let status = of_code(&fault.code);
    if status.0 == StatusCode::INTERNAL_SERVER_ERROR {
        tracing::error!(%fault, "a request failed");
    }
    status
}

/// Goes by the ending of a code where it can, so that a new `*_NOT_FOUND` needs no entry. Whatever is not listed is
/// the caller's mistake.
fn of_code(code: &str) -> (StatusCode, ErrorCode) {
    let ends = |endings: &[&str]| endings.iter().any(|ending| code.ends_with(ending));
    match code {
        "UNAUTHENTICATED" | "INVALID_SIGNATURE" | "SIGNATURE_EXPIRED" => {
            (StatusCode::UNAUTHORIZED, ErrorCode::Unauthenticated)
        }
        "PERMISSION_DENIED" | "TENANT_SUSPENDED" | "IP_NOT_ALLOWED" => {
            (StatusCode::FORBIDDEN, ErrorCode::PermissionDenied)
        }
        "METHOD_NOT_ALLOWED" => (StatusCode::METHOD_NOT_ALLOWED, ErrorCode::Unimplemented),
        "REQUEST_TIMEOUT" => (StatusCode::REQUEST_TIMEOUT, ErrorCode::DeadlineExceeded),
        "UNSUPPORTED_ENCODING" => (StatusCode::UNSUPPORTED_MEDIA_TYPE, ErrorCode::InvalidArgument),
        "CONFLICT" => (StatusCode::CONFLICT, ErrorCode::Aborted),
        "UNSAFE_MIGRATION" => (StatusCode::CONFLICT, ErrorCode::FailedPrecondition),
        "INVALID_FILE" | "VALIDATION_FAILED" => (StatusCode::UNPROCESSABLE_ENTITY, ErrorCode::InvalidArgument),
        "LIMIT_EXCEEDED" => (StatusCode::TOO_MANY_REQUESTS, ErrorCode::ResourceExhausted),
        "RESUME_LINK_USED" => (StatusCode::GONE, ErrorCode::FailedPrecondition),
        "TRIGGER_DISABLED" | "DEPLOYMENT_ARCHIVED" => (StatusCode::NOT_FOUND, ErrorCode::FailedPrecondition),
        "EXECUTION_TIMEOUT" => (StatusCode::GATEWAY_TIMEOUT, ErrorCode::DeadlineExceeded),
        "WEBHOOK_FAILED" => (StatusCode::BAD_GATEWAY, ErrorCode::Unavailable),
        "DATA_CORRUPT" => (StatusCode::INTERNAL_SERVER_ERROR, ErrorCode::DataLoss),
        "INTERNAL" => (StatusCode::INTERNAL_SERVER_ERROR, ErrorCode::Internal),
        "UNAVAILABLE" | "TRIGGER_SECRET_MISSING" => (StatusCode::SERVICE_UNAVAILABLE, ErrorCode::Unavailable),
        _ if ends(&["NOT_FOUND"]) => (StatusCode::NOT_FOUND, ErrorCode::NotFound),
        _ if ends(&["_EXISTS"]) || code.starts_with("DUPLICATE") => (StatusCode::CONFLICT, ErrorCode::AlreadyExists),
        _ if ends(&["TOO_LARGE"]) => (StatusCode::PAYLOAD_TOO_LARGE, ErrorCode::ResourceExhausted),
        _ if ends(&["_LOCKED", "_ENDED"]) => (StatusCode::CONFLICT, ErrorCode::FailedPrecondition),
        _ => (StatusCode::BAD_REQUEST, ErrorCode::InvalidArgument),
    }
}
