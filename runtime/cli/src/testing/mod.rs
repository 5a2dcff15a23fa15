//! Runs flow tests in this process: the real host, sandbox and storage, with a virtual clock and no network.

mod coverage;
mod network;
mod observe;
mod report;
mod setup;
mod steps;
mod suite;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use runnel_flow::Diagnostic;
use runnel_flow::case::{Case, TestFile};
use runnel_host::Candidate;
use runnel_sandbox::{Sandbox, SandboxConfig};
use runnel_types::Code;
use tokio::runtime::Runtime;

use self::coverage::Coverage;
use self::network::Network;
pub use self::report::Report;
use self::steps::Session;
pub use self::suite::Suite;
use crate::error::{Error, Result};

/// Values and expressions are walked by recursion.
const STACK_BYTES: usize = 8 << 20;

/// How a case ended.
#[derive(serde::Serialize)]
pub struct Verdict {
    file: String,
    flow: String,
    name: String,
    duration_ms: u64,
    #[serde(skip)]
    replayed: usize,
    failures: Vec<Diagnostic>,
}

/// Runs cases one after another, and keeps compiled components between them.
pub struct Runner {
    runtime: Runtime,
    sandbox: Arc<Sandbox>,
    network: Arc<Network>,
    /// How long the steps of one case may take by the real clock.
    timeout: Duration,
    /// Whether each case's runs are also replayed through the version that made them, which must change nothing.
    pub replays: bool,
}

impl Runner {
    pub fn new(cache_dir: Option<PathBuf>, timeout: Duration) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build();
        let runtime = runtime.map_err(Error::io("start", "the threads for tests"))?;
        let config = SandboxConfig { cache_dir: cache_dir.or_else(user_cache), ..SandboxConfig::default() };
        let sandbox = Sandbox::new(config).map_err(|error| Error::usage(error.to_string()))?;
        let network = Arc::new(Network::default());
        let stand_in = network.clone();
        sandbox.egress().replace_network(Box::new(move |request| stand_in.answer(request)));
        Ok(Self { runtime, sandbox, network, timeout, replays: false })
    }

    /// Runs the cases that have `filter` in their name or their file's, and hands each verdict to `show`.
    pub fn run(&self, suite: Suite, filter: &str, mut show: impl FnMut(&Verdict) -> Result) -> Result<Report> {
        let inspect =
            |bytes: Vec<u8>| self.runtime.block_on(self.sandbox.inspect(&self.sandbox.tenant_share(), bytes.into()));
        let suite = suite.compile(inspect)?;
        let (mut verdicts, mut coverage) = (Vec::new(), BTreeMap::new());
        for (file, TestFile { flow, cases }) in &suite.tests {
            for case in cases.iter().filter(|case| case.name.value.contains(filter) || file.contains(filter)) {
                let covered =
                    coverage.entry(flow.value.clone()).or_insert_with(|| Coverage::of(&suite.flows[&flow.value]));
                let verdict = self.runtime.block_on(self.case(&suite, file, &flow.value, case, covered))?;
                show(&verdict)?;
                verdicts.push(verdict);
            }
        }
        let unreached = coverage.into_iter().map(|(flow, coverage)| (flow, coverage.unreached())).collect();
        Ok(Report { verdicts, unreached })
    }

    async fn case(
        &self,
        suite: &suite::Compiled,
        file: &str,
        flow: &str,
        case: &Case,
        coverage: &mut Coverage,
    ) -> Result<Verdict> {
        let folder = tempfile::TempDir::with_prefix("runnel-test-").map_err(Error::io("make", "a temporary folder"))?;
        self.network.accept_all();
        let rehearsal = setup::start(folder.path(), self.sandbox.clone(), suite, &case.given).await?;
        let started = Instant::now();
        let play = async {
            setup::seed(&rehearsal, suite, flow, case).await?;
            self.network.mock(&case.given);
            Session::new(&rehearsal, &self.network, &suite.flows[flow]).play(case).await
        };
        let mut failures = match tokio::time::timeout(self.timeout, play).await {
            Ok(played) => played.err().unwrap_or_default(),
            Err(_) => {
                let message = format!("the case did not come to rest within {:?}", self.timeout);
                let help = "look for a loop without end, or give `runnel test` a longer --case-timeout".to_owned();
                vec![case.name.at.failure(Code::TEST_TIMEOUT, message, Some(help))]
            }
        };
        let (duration_ms, mut replayed) = (started.elapsed().as_millis() as u64, 0);
        if self.replays {
            let found =
                rehearsal.tenant().replay(flow.to_owned(), None, 1000, Candidate::Tag("latest".to_owned())).await?;
            failures.extend(
                found.groups.into_iter().map(|(it, _)| case.name.at.failure(Code::REPLAY_DIFFERS, it.detail, None)),
            );
            replayed = found.runs;
        }
        let runs = observe::runs(rehearsal.tenant()).await;
        rehearsal.stop().await;
        runs?.iter().filter(|run| run.summary.flow == flow).for_each(|run| coverage.add(&run.nodes));
        Ok(Verdict {
            file: file.to_owned(),
            flow: flow.to_owned(),
            name: case.name.value.clone(),
            duration_ms,
            replayed,
            failures,
        })
    }
}

/// Compiling the built-in nodes takes seconds, which is too long to repeat on every run.
fn user_cache() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join(Path::new("runnel/components")))
}
