//! Compiles each component once, off the async threads, and keeps the recently used in memory.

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
use crate::guest::Guest;
use crate::schedule::lower_priority;
use crate::{TenantShare, interfaces};

/// Custom components kept in memory, each with a mapping and an open file. The rest come back from the disk cache.
const MAX_LOADED: usize = 128;
/// Custom components compiled at once. Each uses every core; the second keeps one tenant from holding up all others.
const MAX_COMPILING: usize = 2;

type Loading = Shared<BoxFuture<'static, Result<Arc<Component>, Fault>>>;

pub(crate) struct Loader {
    linker: Linker<Guest>,
    cache: Option<Cache>,
    max_bytes: usize,
    builtins: Vec<OnceCell<Arc<Component>>>,
    compiling: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Custom components, with the value of `clock` when each was last asked for.
    loaded: HashMap<String, (Arc<Component>, u64)>,
    loading: HashMap<String, Loading>,
    clock: u64,
}

#[derive(Clone)]
enum Source {
    /// Compressed, and never kept waiting behind a tenant's component.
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
        let packed = BUILTINS[position].packed;
        // Boxed, because every call of a built-in node carries this future and almost none runs it.
        let load = || {
            Box::pin(async {
                let digest = blocking(move || Ok(digest(packed))).await?;
                self.load_once(digest, Source::Builtin(packed)).await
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

    /// Joins the loading of a component, or starts it in a task of its own so that no caller's leaving wastes it.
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
        let _turn = match &source {
            Source::Builtin(_) => None,
            Source::Custom(tenant, _) => {
                Some((tenant.compiling().acquire_owned().await, self.compiling.acquire().await))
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
            // Code that is mapped from the file takes no memory while it is not in use.
            self.load_cached(digest).unwrap_or(Ok(component))
        });
        if let Ok(lock) = lock {
            entry.unlock(lock);
        }
        loaded
    }

    fn compile(&self, source: &Source) -> Result<component::Component, Fault> {
        let is_custom = matches!(source, Source::Custom(..));
        // Threads of its own: their priority can be lowered, and their memory is released when they end.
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
                Source::Builtin(packed) => component::Component::from_binary(engine, &zstd::decode_all(*packed)?),
                Source::Custom(_, bytes) => component::Component::from_binary(engine, bytes),
            })
            .map_err(|error| contract::not_compilable(&error))
    }
}

impl State {
    fn touch(&mut self, digest: &str) -> Option<Arc<Component>> {
        let (component, used) = self.loaded.get_mut(digest)?;
        self.clock += 1;
        *used = self.clock;
        Some(component.clone())
    }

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
