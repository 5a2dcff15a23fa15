//! What a tenant has configured, kept in memory so that an event reads nothing from the database.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::RwLock;
use runnel_expr::Expression;
use runnel_flow::{Flow, Snapshot, TriggerKind, WebhookSpec};
use runnel_storage::secrets::{self, SealedSecret};
use runnel_storage::tags::{self, Binding};
use runnel_storage::triggers::{self, Trigger};
use runnel_storage::{Error, Tx, deployments};
use runnel_types::{Code, Fault};
use serde_json::json;
use ulid::Ulid;

use super::Tenant;
use crate::Result;
use crate::chat::ChatTrigger;
use crate::host::interrupted;

/// Compiled versions kept for one tenant. A tenant that deploys all day must not grow without end.
const MAX_FLOWS: usize = 256;

/// One state of the configuration. A change replaces it whole.
#[derive(Default)]
pub(crate) struct Catalog {
    hooks: HashMap<Ulid, Arc<Hook>>,
    paths: HashMap<String, Arc<Hook>>,
    pub(crate) chats: HashMap<Ulid, Arc<ChatTrigger>>,
    /// By flow and tag, filled as they are used.
    bindings: RwLock<HashMap<String, HashMap<String, Binding>>>,
    pub(crate) secrets: Vec<SealedSecret>,
}

/// A webhook, with its expressions compiled.
pub(crate) struct Hook {
    pub(crate) trigger: Trigger,
    pub(crate) spec: WebhookSpec,
    pub(crate) dedupe: Option<Expression>,
    pub(crate) session_key: Option<Expression>,
}

/// Compiled flows by name and version. Versions never change, so these outlive any catalog.
#[derive(Default)]
pub(super) struct Flows(RwLock<HashMap<Version, Arc<Flow>>>);

type Version = (Arc<str>, u32);

impl Catalog {
    fn load(tx: &mut Tx) -> runnel_storage::Result<Self> {
        let mut catalog = Self { secrets: secrets::list(tx)?, ..Self::default() };
        for trigger in triggers::list(tx, None)? {
            if let TriggerKind::Chat(spec) = trigger.spec.kind.clone() {
                catalog.chats.insert(trigger.id, Arc::new(ChatTrigger { trigger, spec }));
                continue;
            }
            let TriggerKind::Webhook(spec) = trigger.spec.kind.clone() else { continue };
            let dedupe = spec.dedupe.as_deref().map(Expression::compile).transpose()?;
            let session_key = spec.session.as_ref().map(|session| Expression::compile(&session.key)).transpose()?;
            let hook = Arc::new(Hook { trigger, spec, dedupe, session_key });
            catalog.paths.extend(hook.spec.path.clone().map(|path| (path, hook.clone())));
            catalog.hooks.insert(hook.trigger.id, hook);
        }
        Ok(catalog)
    }

    /// The triggers that have a URL.
    fn routes(&self) -> HashSet<Ulid> {
        self.hooks.keys().chain(self.chats.keys()).copied().collect()
    }

    pub(crate) fn hook(&self, id: Ulid) -> Option<Arc<Hook>> {
        self.hooks.get(&id).cloned()
    }

    pub(crate) fn hook_at(&self, path: &str) -> Option<Arc<Hook>> {
        self.paths.get(path).cloned()
    }
}

impl Hook {
    /// Checks that the webhook takes such a request, and gives the tag to run.
    pub(crate) fn check<'a>(&'a self, method: &str, tag: Option<&'a str>) -> Result<&'a str> {
        let Trigger { id, spec, enabled, .. } = &self.trigger;
        if !enabled {
            return Err(Fault::new(
                Code::TRIGGER_DISABLED,
                format!("this webhook is switched off; `runnel trigger enable {id}` switches it on"),
            ));
        }
        let methods = &self.spec.methods;
        if !methods.iter().any(|allowed| allowed == method) {
            let message =
                format!("this webhook takes {}, not {method}; its `methods` can add others", methods.join(" and "));
            return Err(Fault::new(Code::METHOD_NOT_ALLOWED, message).with_details(json!({ "allow": methods })));
        }
        match tag {
            Some(tag) if tag != spec.tag && !self.spec.tag_override => Err(Fault::new(
                Code::PERMISSION_DENIED,
                format!("this webhook has `tag_override: false`; call it without `:{tag}`"),
            )),
            tag => Ok(tag.unwrap_or(&spec.tag)),
        }
    }
}

impl Tenant {
    /// Changes deployments, tags, triggers, `env` or secrets, whole or not at all. Once this has returned, new
    /// events see the change.
    pub async fn configure<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Tx) -> runnel_storage::Result<T> + Send + 'static,
    ) -> Result<T> {
        let tenant = self.clone();
        let whole = async move {
            let _order = tenant.configuring.lock().await;
            let (output, catalog) = tenant.write(|tx| Ok((change(tx)?, Arc::new(Catalog::load(tx)?)))).await?;
            let old = std::mem::replace(&mut *tenant.catalog.write(), catalog.clone());
            tenant.update_routes(&old, &catalog).await.inspect_err(|_| tenant.upkeep.recover())?;
            tenant.update_bots();
            Ok(output)
        };
        tokio::spawn(whole).await.map_err(interrupted)?
    }

    /// Routes follow the tenant's database. If a crash comes between the two, opening the tenant mends them.
    async fn update_routes(&self, old: &Catalog, new: &Catalog) -> Result<()> {
        let (old, new) = (old.routes(), new.routes());
        let added: Vec<_> = new.iter().copied().filter(|id| self.host.control().route(*id).is_none()).collect();
        let removed: Vec<_> = old.difference(&new).copied().collect();
        if added.is_empty() && removed.is_empty() {
            return Ok(());
        }
        let tenant = self.id();
        self.host
            .with_control(move |control| {
                control.add_routes(tenant, &added).and_then(|()| control.remove_routes(&removed))
            })
            .await
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    /// What a tag means now.
    pub(crate) async fn binding(&self, flow: &str, tag: &str) -> Result<Binding> {
        let catalog = self.catalog();
        if let Some(binding) = catalog.bindings.read().get(flow).and_then(|tags| tags.get(tag)) {
            return Ok(binding.clone());
        }
        let names = (flow.to_owned(), tag.to_owned());
        let binding = self.read(move |tx| tags::resolve(tx, &names.0, &names.1)).await?;
        catalog.bindings.write().entry(flow.to_owned()).or_default().insert(tag.to_owned(), binding.clone());
        Ok(binding)
    }

    /// A version of a flow, compiled.
    pub(crate) async fn flow(&self, name: &Arc<str>, version: u32) -> runnel_storage::Result<Arc<Flow>> {
        let key = (name.clone(), version);
        if let Some(flow) = self.flows.0.read().get(&key) {
            return Ok(flow.clone());
        }
        let name = name.clone();
        let compile = move |tx: &mut Tx| {
            let corrupt =
                |error: &dyn std::fmt::Display| Error::Corrupt(format!("version {version} of flow `{name}`: {error}"));
            let snapshot =
                Snapshot::decode(&deployments::snapshot(tx, &name, version)?).map_err(|error| corrupt(&error))?;
            Flow::new(snapshot).map(Arc::new).map_err(|error| corrupt(&error))
        };
        let flow = self.database.read(compile).await?;
        let mut flows = self.flows.0.write();
        if flows.len() >= MAX_FLOWS {
            flows.retain(|_, flow| Arc::strong_count(flow) > 1);
        }
        Ok(flows.entry(key).or_insert(flow).clone())
    }
}
