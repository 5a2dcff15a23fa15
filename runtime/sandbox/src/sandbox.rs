//! The process-wide entry point.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use ipnet::IpNet;
use runnel_outbound::{Egress, Roots};
use runnel_types::Fault;

use crate::components::{Loader, describe};
use crate::schedule::{Scheduler, Slots};
use crate::{Component, Inspected, Instances, NodeLimits, TenantShare, engine};

/// How to set a [`Sandbox`] up.
#[derive(Clone, Debug, Default)]
pub struct SandboxConfig {
    /// Where to keep compiled components. It holds machine code, so only the operator may be able to write to it.
    /// Several processes can share it.
    pub cache_dir: Option<PathBuf>,
    /// The bounds on every node.
    pub limits: NodeLimits,
    /// Networks that outbound requests may reach although they are not public.
    pub allow_egress: Vec<IpNet>,
    /// The certificates that outbound HTTPS trusts.
    pub roots: Roots,
    /// Lets each guest run until it waits, on the thread that called it and without a limit on time. Only for a
    /// simulation, which must not depend on how long anything takes.
    pub uninterrupted: bool,
}

/// The sandbox cannot run on this machine or with these limits.
#[derive(Debug, thiserror::Error)]
#[error("the WebAssembly sandbox cannot start: {0}")]
pub struct StartError(String);

/// Compiles components and shares out the means to run them.
pub struct Sandbox {
    runtime: Arc<Runtime>,
    loader: Arc<Loader>,
}

/// What every call needs.
pub(crate) struct Runtime {
    pub limits: NodeLimits,
    pub egress: Egress,
    pub scheduler: Scheduler,
    pub slots: Arc<Slots>,
}

impl Sandbox {
    /// Sets the sandbox up. Nothing is compiled until it is asked for.
    pub fn new(config: SandboxConfig) -> Result<Arc<Self>, StartError> {
        Self::start(config).map(Arc::new).map_err(|error| StartError(format!("{error:#}")))
    }

    fn start(
        SandboxConfig { cache_dir, limits, allow_egress, roots, uninterrupted }: SandboxConfig,
    ) -> wasmtime::Result<Self> {
        let slots = Slots::new(limits.instances);
        let engine = engine::new(&limits, slots.capacity())?;
        let loader = Loader::new(&engine, cache_dir, limits.component_bytes)?;
        let egress = Egress::new(allow_egress, roots, limits.http_body_bytes);
        let runtime = Runtime { scheduler: Scheduler::new((!uninterrupted).then_some(engine))?, limits, egress, slots };
        Ok(Self { runtime: Arc::new(runtime), loader: Arc::new(loader) })
    }

    /// The built-in component that provides a node type. The first use compiles it, unless it is cached on disk.
    pub async fn builtin(&self, node_type: &str) -> Result<Arc<Component>, Fault> {
        self.loader.builtin(node_type).await
    }

    /// Checks a custom component and asks it for its node types. It is left compiled and loaded.
    pub async fn inspect(&self, tenant: &TenantShare, bytes: Bytes) -> Result<Inspected, Fault> {
        let component = self.load(tenant, bytes).await?;
        let node_types = describe(&self.runtime, tenant, &component).await?;
        Ok(Inspected { digest: component.digest().to_owned(), node_types, imports: component.imports() })
    }

    /// A custom component, if it is still in memory.
    pub fn loaded(&self, digest: &str) -> Option<Arc<Component>> {
        self.loader.loaded(digest)
    }

    /// Makes a custom component ready to run, from the disk cache if it is there.
    pub async fn load(&self, tenant: &TenantShare, bytes: Bytes) -> Result<Arc<Component>, Fault> {
        self.loader.custom(tenant, bytes).await
    }

    /// A new tenant's claim to a fair part of the instances, the processors and the compiler.
    pub fn tenant_share(&self) -> TenantShare {
        TenantShare::new()
    }

    /// The means for one run to call its nodes.
    pub fn instances(&self, tenant: &TenantShare) -> Instances {
        Instances::new(self.runtime.clone(), tenant.clone())
    }

    /// The guard that every outbound request of the process passes.
    pub fn egress(&self) -> &Egress {
        &self.runtime.egress
    }

    /// The bounds in force.
    pub fn limits(&self) -> &NodeLimits {
        &self.runtime.limits
    }
}
