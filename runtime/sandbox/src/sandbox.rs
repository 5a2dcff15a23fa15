//! The process-wide entry point.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use ipnet::IpNet;
use runnel_outbound::{Egress, Roots};
use runnel_types::Fault;

use crate::components::{Loader, describe};
use crate::schedule::{CpuScheduler, InstanceLimiter};
use crate::{Component, Inspected, Instances, NodeLimits, TenantShare, engine};

/// The settings of a [`Sandbox`].
#[derive(Clone, Debug, Default)]
pub struct SandboxConfig {
    /// The folder in which compiled components are cached. It holds machine code, so nobody but the operator should be
    /// able to write to it. Several processes can use the same folder.
    pub cache_dir: Option<PathBuf>,
    /// The limits that apply to every node.
    pub limits: NodeLimits,
    /// Networks that outbound requests may reach although they are not public.
    pub allow_egress: Vec<IpNet>,
    /// The certificates that outbound HTTPS trusts.
    pub roots: Roots,
    /// Lets each guest run until it waits, on the thread that called it and without a limit on processor time. This is
    /// only for the simulation, which must not depend on how long anything takes.
    pub uninterrupted: bool,
}

/// The sandbox cannot run on this machine or with these limits.
#[derive(Debug, thiserror::Error)]
#[error("the WebAssembly sandbox cannot start: {0}")]
pub struct StartError(String);

/// Compiles components, and divides processor time and instances among the tenants that run them.
///
/// A process has one sandbox. At a deploy, the host calls [`Self::inspect`] for each custom component. To call a node,
/// it gets the component from [`Self::builtin`], or else from [`Self::loaded`] and then [`Self::load`], and passes it
/// to the run's [`Instances`].
pub struct Sandbox {
    runtime: Arc<Runtime>,
    loader: Arc<Loader>,
}

/// The process-wide state that every call uses.
pub(crate) struct Runtime {
    pub limits: NodeLimits,
    pub egress: Egress,
    pub scheduler: CpuScheduler,
    pub instance_limiter: Arc<InstanceLimiter>,
}

impl Sandbox {
    /// Creates the sandbox and starts its threads. No component is compiled until it is needed.
    pub fn new(config: SandboxConfig) -> Result<Arc<Self>, StartError> {
        Self::start(config).map(Arc::new).map_err(|error| StartError(format!("{error:#}")))
    }

    fn start(
        SandboxConfig { cache_dir, limits, allow_egress, roots, uninterrupted }: SandboxConfig,
    ) -> wasmtime::Result<Self> {
        let instance_limiter = InstanceLimiter::new(limits.instances);
        let engine = engine::new(&limits, instance_limiter.capacity())?;
        let loader = Loader::new(&engine, cache_dir, limits.component_bytes)?;
        let egress = Egress::new(allow_egress, roots, limits.http_body_bytes);
        let runtime = Runtime {
            scheduler: CpuScheduler::new((!uninterrupted).then_some(engine))?,
            limits,
            egress,
            instance_limiter,
        };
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

    /// Returns the custom component with this digest, if it is still in memory.
    pub fn loaded(&self, digest: &str) -> Option<Arc<Component>> {
        self.loader.loaded(digest)
    }

    /// Makes a custom component ready to run, from the disk cache if it is there.
    pub async fn load(&self, tenant: &TenantShare, bytes: Bytes) -> Result<Arc<Component>, Fault> {
        self.loader.custom(tenant, bytes).await
    }

    /// Creates a tenant's share of the processor time, the instances and the compiler.
    // rename: new_compute_share
    pub fn tenant_share(&self) -> TenantShare {
        TenantShare::new()
    }

    /// Creates the handle through which one run calls its nodes.
    pub fn instances(&self, tenant: &TenantShare) -> Instances {
        Instances::new(self.runtime.clone(), tenant.clone())
    }

    /// Runs `work` on a low-priority thread, out of the tenant's share of processor time. It is for any computation
    /// that would hold an async thread for more than about a millisecond.
    ///
    /// A closure cannot be interrupted, so it should end within tens of milliseconds and must not wait for anything. It
    /// is queued at once. If the future is dropped before its turn, it is dropped in the pool without being called. A
    /// panic is passed on to the caller.
    pub fn compute<T, W>(&self, tenant: &TenantShare, work: W) -> impl Future<Output = T> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce() -> T + Send + 'static,
    {
        self.runtime.scheduler.compute(tenant, work)
    }

    /// The egress guard, through which the host also sends its own requests for tenants.
    pub fn egress(&self) -> &Egress {
        &self.runtime.egress
    }

    /// The limits that apply to every node.
    pub fn limits(&self) -> &NodeLimits {
        &self.runtime.limits
    }
}
