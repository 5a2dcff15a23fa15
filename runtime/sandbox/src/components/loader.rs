//! Compiles each component once, off the async threads, and keeps the recently used ones in memory.

use std::collections::HashMap;
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use runnel_types::{Code, Fault};
use sha2::{Digest, Sha256};
use tokio::sync::{OnceCell, Semaphore};
use wasmtime::Engine;
use wasmtime::component::{self, Linker};

use super::builtin::{self, BUILTINS};
use super::cache::Cache;
use super::{Component, blocking, contract, invalid};
use crate::schedule::lower_priority;
use crate::store_data::StoreData;
use crate::{TenantShare, interfaces};

/// How many custom components stay in memory. Each holds a memory mapping and an open file. The others are loaded again
/// from the disk cache.
const MAX_LOADED: usize = 128;
/// How many custom components are compiled at once. One compilation already uses every core, but allowing a second
/// keeps one tenant from delaying all others.
const MAX_COMPILING: usize = 2;

type Loading = Shared<BoxFuture<'static, Result<Arc<Component>, Fault>>>;

/// Loads components for the [`Sandbox`](crate::Sandbox). It looks in memory first, then in the disk cache, and compiles
/// last. Concurrent requests for the same component wait for a single load.
pub(crate) struct Loader {
    linker: Linker<StoreData>,
    cache: Option<Cache>,
    max_bytes: usize,
    builtins: Vec<OnceCell<Arc<Component>>>,
    compiling: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The loaded components by digest, each with the value that `clock` had when it was last used.
    loaded: HashMap<String, (Arc<Component>, u64)>,
    loading: HashMap<String, Loading>,
    clock: u64,
}

#[derive(Clone)]
enum Source {
    /// A compressed built-in component. It never waits for a tenant's component to be compiled.
    Builtin(&'static [u8]),
    Custom(TenantShare, Bytes),
}

impl Loader {
    pub(crate) fn new(engine: &Engine, cache_dir: Option<PathBuf>, max_bytes: usize) -> wasmtime::Result<Self> {
        Ok(Self {
            linker: interfaces::linker(engine)?,
            cache: cache_dir.map(|folder| Cache::new(folder, engine)),
            max_bytes,
            builtins: BUILTINS.iter().map(|_| OnceCell::new()).collect(),
            compiling: Semaphore::new(MAX_COMPILING),
            state: Mutex::default(),
        })
    }

    pub(crate) async fn builtin(self: &Arc<Self>, node_type: &str) -> Result<Arc<Component>, Fault> {
        let position = builtin::provider(node_type).ok_or_else(|| {
            Fault::new(
                Code::UNKNOWN_NODE_TYPE,
                format!("`{node_type}` is not built in; `runnel node list` shows what is"),
            )
        })?;
        let compressed = BUILTINS[position].compressed;
        // The future is boxed, because every call of a built-in node would carry its size and almost none runs it.
        let load = || {
            Box::pin(async {
                let digest = blocking(move || Ok(digest(compressed))).await?;
                self.load_once(digest, Source::Builtin(compressed)).await
            })
        };
        self.builtins[position].get_or_try_init(load).await.cloned()
    }

    pub(crate) async fn custom(self: &Arc<Self>, tenant: &TenantShare, bytes: Bytes) -> Result<Arc<Component>, Fault> {
        contract::check_file(&bytes, self.max_bytes)?;
        let file = bytes.clone();
        let digest = blocking(move || Ok(digest(&file))).await?;
        self.load_once(digest, Source::Custom(tenant.clone(), bytes)).await
    }

    pub(crate) fn loaded(&self, digest: &str) -> Option<Arc<Component>> {
        self.state.lock().touch(digest)
    }

    /// Returns the future of a component's load, and starts the load unless it is under way. The load has its own task,
    /// so its work is not lost when a caller is cancelled.
    fn load_once(self: &Arc<Self>, digest: String, source: Source) -> Loading {
        let mut state = self.state.lock();
        if let Some(component) = state.touch(&digest) {
            return std::future::ready(Ok(component)).boxed().shared();
        }
        let start = |digest: &String| {
            let (this, digest) = (self.clone(), digest.clone());
            let task = tokio::spawn(async move {
                let loaded = this.load(digest.clone(), source).await.map(Arc::new);
                this.state.lock().finish(digest, loaded.as_ref().ok());
                loaded
            });
            task.map(|ended| ended.unwrap_or_else(|error| Err(invalid(format!("loading was cut short: {error}")))))
                .boxed()
                .shared()
        };
        state.loading.entry(digest).or_insert_with_key(start).clone()
    }

    async fn load(self: &Arc<Self>, digest: String, source: Source) -> Result<Component, Fault> {
        let (this, key) = (self.clone(), digest.clone());
        if let Some(component) = blocking(move || this.load_cached(&key).transpose()).await? {
            return Ok(component);
        }
        let _permits = match &source {
            Source::Builtin(_) => None,
            Source::Custom(tenant, _) => {
                Some((tenant.compile_semaphore().acquire_owned().await, self.compiling.acquire().await))
            }
        };
        let this = self.clone();
        blocking(move || this.compile_and_cache(&digest, &source)).await
    }

    fn load_cached(&self, digest: &str) -> Option<Result<Component, Fault>> {
        let compiled = self.cache.as_ref()?.entry(digest).load(self.linker.engine())?;
        Some(contract::link(&self.linker, &compiled, digest.to_owned()))
    }

    fn compile_and_cache(&self, digest: &str, source: &Source) -> Result<Component, Fault> {
        let compile = || contract::link(&self.linker, &self.compile(source)?, digest.to_owned());
        let Some(entry) = self.cache.as_ref().map(|cache| cache.entry(digest)) else { return compile() };
        let lock = entry.lock();
        let loaded = self.load_cached(digest).unwrap_or_else(|| {
            let component = compile()?;
            if let Err(error) = entry.store(component.pre.instance_pre().component()) {
                tracing::warn!("a compiled component could not be cached, so the next start will be slower: {error:#}");
            }
            // Load the code back from the cache, because mapped code takes no memory while it is not in use.
            self.load_cached(digest).unwrap_or(Ok(component))
        });
        if let Ok(lock) = lock {
            entry.unlock(lock);
        }
        loaded
    }

    fn compile(&self, source: &Source) -> Result<component::Component, Fault> {
        let is_custom = matches!(source, Source::Custom(..));
        // Each compilation gets new threads, so that their priority can be lowered and their memory is released when
        // they end.
        let threads = rayon::ThreadPoolBuilder::new()
            .num_threads(std::thread::available_parallelism().map_or(1, NonZero::get))
            .thread_name(|_| "runnel-compile".into())
            .start_handler(move |_| {
                if is_custom {
                    lower_priority();
                }
            })
            .build()
            .map_err(|error| {
                Fault::new(Code::UNAVAILABLE, format!("the compiler could not start: {error}; try again"))
            })?;
        let engine = self.linker.engine();
        threads
            .install(|| match source {
                Source::Builtin(compressed) => {
                    component::Component::from_binary(engine, &zstd::decode_all(*compressed)?)
                }
                Source::Custom(_, bytes) => component::Component::from_binary(engine, bytes),
            })
            .map_err(|error| contract::not_compilable(&error))
    }
}

impl State {
    /// Returns a loaded component and marks it as the most recently used.
    fn touch(&mut self, digest: &str) -> Option<Arc<Component>> {
        let (component, used) = self.loaded.get_mut(digest)?;
        self.clock += 1;
        *used = self.clock;
        Some(component.clone())
    }

    /// Records the end of a load, and evicts the least recently used component if there are too many.
    fn finish(&mut self, digest: String, component: Option<&Arc<Component>>) {
        self.loading.remove(&digest);
        let Some(component) = component else { return };
        self.clock += 1;
        self.loaded.insert(digest, (component.clone(), self.clock));
        if self.loaded.len() > MAX_LOADED {
            let oldest = self.loaded.values().map(|(_, used)| *used).min();
            self.loaded.retain(|_, (_, used)| Some(*used) != oldest);
        }
    }
}

fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}
