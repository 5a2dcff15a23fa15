//! Downloads an incoming file for a node, which never sees the token that the download needs.

use std::sync::Arc;

use runnel_channels::chat::{ApiError, Client, parse_file_url, service_of};
use runnel_outbound::Response;

use super::io::{TenantIo, endpoint};
use crate::{Result, Tenant};

/// Answers a GET of an incoming file's URL.
pub(crate) async fn fetch_file(tenant: &Arc<Tenant>, url: &str) -> Result<Response> {
    let missing = |reason| ApiError::file_not_found(reason).fault;
    let (trigger, id) = parse_file_url(url).ok_or_else(|| missing("use `trigger.file.url` unchanged"))?;
    let member = trigger.parse().ok().and_then(|trigger| tenant.catalogue.current().chats.get(&trigger).cloned());
    let spec = &member.as_ref().ok_or_else(|| missing("the trigger that received it is gone"))?.spec;
    let client = Client { host: &TenantIo(tenant), endpoint: &endpoint(tenant, spec) };
    let response = service_of(spec).fetch_file(client, spec, id).await.map_err(|error| error.fault)?;
    let headers = response.headers.into_iter().filter(|(name, _)| name == "content-type").collect();
    Ok(Response { headers, ..response })
}
