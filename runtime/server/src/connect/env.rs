//! `EnvService`.

use runnel_host::Result;
use runnel_storage::env;

use super::{Api, Call};
use crate::proto::*;

impl EnvService for Api {
    methods! {
        env_set(EnvSetRequest),
        env_list(EnvListRequest),
        env_delete(EnvDeleteRequest),
    }
}

async fn env_set(call: Call, request: EnvSetRequest) -> Result<EnvSetResponse> {
    let set_all = move |tx: &mut _| request.env.iter().try_for_each(|(name, value)| env::set(tx, name, value));
    call.tenant().await?.configure(set_all).await?;
    Ok(EnvSetResponse {})
}

async fn env_list(call: Call, _: EnvListRequest) -> Result<EnvListResponse> {
    Ok(EnvListResponse { env: call.tenant().await?.read(env::list).await?.into_iter().collect() })
}

async fn env_delete(call: Call, request: EnvDeleteRequest) -> Result<EnvDeleteResponse> {
    call.tenant().await?.configure(move |tx| env::delete(tx, &request.name)).await?;
    Ok(EnvDeleteResponse {})
}
