//! What engine and sandbox may ask about their run.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use runnel_channels::chat::FILE_URL;
use runnel_engine::{Inputs, RunLinks};
use runnel_flow::Flow;
use runnel_outbound::{EgressPolicy, Request, Response, Secret};
use runnel_sandbox::RunContext;
use runnel_storage::journal::Start;
use runnel_storage::waits;
use runnel_types::{Fault, Step};
use serde_json::{Value, json};

use super::rerun::Book;
use crate::Tenant;

pub(super) struct Context {
    pub(super) tenant: Arc<Tenant>,
    pub(super) start: Arc<Start>,
    pub(super) flow: Arc<Flow>,
    id: String,
    /// In a replay, what answers every request.
    book: Option<Arc<Book>>,
}

impl Context {
    pub(super) async fn new(tenant: &Arc<Tenant>, start: &Arc<Start>) -> runnel_storage::Result<Arc<Self>> {
        let flow = tenant.catalogue.flow(&start.flow, start.version).await?;
        Ok(Arc::new(Self { tenant: tenant.clone(), start: start.clone(), flow, id: start.id.to_string(), book: None }))
    }

    pub(super) fn scripted(tenant: &Arc<Tenant>, start: Arc<Start>, flow: Arc<Flow>, book: Arc<Book>) -> Arc<Self> {
        Arc::new(Self { tenant: tenant.clone(), id: start.id.to_string(), start, flow, book: Some(book) })
    }

    pub(super) fn inputs(self: &Arc<Self>, session: Value) -> Inputs {
        let (start, limits) = (&self.start, self.tenant.host.limits());
        Inputs {
            trigger: start.trigger.clone(),
            vars: start.vars.clone(),
            env: start.env.clone(),
            session,
            run: json!({ "id": self.id, "flow": start.flow, "version": start.version, "tag": start.tag }),
            seed: self.tenant.key.seed(start.id),
            links: self.clone(),
            max_loop_passes: limits.max_loop_passes,
            max_value_bytes: limits.max_output_bytes,
        }
    }
}

impl RunLinks for Context {
    fn resume_url(&self, node: &str, path: &[u32]) -> String {
        self.tenant.resume_url(self.start.id, &waits::place(node, path))
    }

    fn secret(&self, name: &str) -> String {
        self.tenant.key.placeholder(self.start.id, name)
    }
}

impl RunContext for Context {
    fn execution_id(&self) -> &str {
        &self.id
    }

    fn flow(&self) -> &str {
        &self.start.flow
    }

    fn resume_url(&self, step: &Step) -> String {
        RunLinks::resume_url(self, &step.node, &step.path)
    }

    fn secrets(&self) -> Vec<Secret> {
        let catalog = self.tenant.catalogue.current();
        let secret = |run, name: &str| self.tenant.catalogue.secret(name, self.tenant.key.placeholder(run, name));
        let own = self.flow.secrets().iter().map(|name| secret(self.start.id, name));
        // A caller may hand its placeholders to a sub-flow, and a retry takes over outputs that hold them.
        let related = self.start.ancestors.iter().chain(&self.start.retries);
        let handed = related.flat_map(|run| catalog.secrets.iter().map(|stored| secret(*run, &stored.name)));
        own.chain(handed).collect()
    }

    fn serve(&self, request: &Request) -> Option<BoxFuture<'static, Result<Response, Fault>>> {
        if let Some(book) = &self.book {
            return Some(Box::pin(std::future::ready(book.serve(request))));
        }
        let url = request.url.as_str().starts_with(FILE_URL).then(|| request.url.to_string())?;
        let tenant = self.tenant.clone();
        Some(Box::pin(async move { tenant.chat_file(&url).await }))
    }

    fn trace_headers(&self, step: &Step) -> Vec<(&'static str, String)> {
        if self.book.is_some() { Vec::new() } else { self.tenant.telemetry.trace_headers(&self.start, step) }
    }

    fn egress_policy(&self) -> EgressPolicy {
        self.tenant.egress_policy()
    }
}
