//! Converts the messages of `EnvService` to calls of the host, and back.

use runnel_host::Result;
use runnel_host::api::env;

use super::{Api, MethodContext};
use crate::proto::*;

impl EnvService for Api {
    methods! {
        env_set(EnvSetRequest),
        env_list(EnvListRequest),
        env_delete(EnvDeleteRequest),
    }
}

async fn env_set(context: MethodContext, request: EnvSetRequest) -> Result<EnvSetResponse> {
    env::set(&context.access, request.env.into_iter().collect()).await?;
    Ok(EnvSetResponse {})
}

async fn env_list(context: MethodContext, _: EnvListRequest) -> Result<EnvListResponse> {
    Ok(EnvListResponse { env: env::list(&context.access).await?.into_iter().collect() })
}

async fn env_delete(context: MethodContext, request: EnvDeleteRequest) -> Result<EnvDeleteResponse> {
    env::delete(&context.access, request.name).await?;
    Ok(EnvDeleteResponse {})
}
