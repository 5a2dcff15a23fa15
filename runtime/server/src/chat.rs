//! The chat services' callbacks. Each registered service has one route, `/{prefix}/{id}`.

use axum::Router;
use axum::extract::{Request, State};
use axum::routing::{MethodFilter, MethodRouter};
use runnel_channels::chat::SERVICES;
use runnel_host::BodyPermit;

use crate::App;
use crate::gateway::event_request;
use crate::rest::{ApiResult, Path};

pub(crate) fn routes() -> Router<App> {
    SERVICES.iter().fold(Router::new(), |router, service| {
        let kind = service.channel().as_str();
        let handler = move |State(app): State<App>, Path(id): Path<String>, request: Request| async move {
            callback(&app, kind, &id, request).await
        };
        let filters =
            service.callback_methods().iter().filter_map(|method| MethodFilter::try_from(method.clone()).ok());
        let methods = filters.fold(MethodRouter::new(), |methods, filter| methods.on(filter, handler));
        router.route(&format!("/{}/{{id}}", service.callback_prefix()), methods)
    })
}

async fn callback(app: &App, kind: &str, id: &str, request: Request) -> ApiResult<String> {
    let (head, body) = request.into_parts();
    let limit = app.body_limit();
    let read = move |mut permit: BodyPermit| async move {
        let body = limit.read_with(body, |arrived| permit.grow_to(arrived)).await?;
        Ok((event_request(head, body), permit))
    };
    Ok(app.host.chat_callback(kind, id, read).await?)
}
