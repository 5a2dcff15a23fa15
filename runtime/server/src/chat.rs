//! The chat services' callbacks: `/tg/{id}` and `/wa/{id}`.

use axum::Router;
use axum::extract::{Request, State};
use axum::routing::{get, post};
use runnel_host::BodyPermit;

use crate::App;
use crate::gateway::event_request;
use crate::rest::{ApiResult, Path};

pub(crate) fn routes() -> Router<App> {
    Router::new().route("/tg/{id}", post(telegram)).route("/wa/{id}", get(whatsapp).post(whatsapp))
}

async fn telegram(State(app): State<App>, Path(id): Path<String>, request: Request) -> ApiResult<String> {
    callback(&app, "telegram", &id, request).await
}

async fn whatsapp(State(app): State<App>, Path(id): Path<String>, request: Request) -> ApiResult<String> {
    callback(&app, "whatsapp", &id, request).await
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
