//! One seed, from an empty data folder to the audit.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::future::join_all;
use runnel_control::{Control, ControlConfig, DEFAULT_TENANT};
use runnel_db::{Connection, Location};
use runnel_flow::SourceFile;
use runnel_host::{Host, HostConfig, HostLimits};
use runnel_sandbox::{Sandbox, SandboxConfig};
use runnel_storage::{Actor, tables};
use tokio::time::sleep;

use crate::fate::Fate;
use crate::outside::Outside;

const ORDERS: usize = 6;
const FLOWS: [(&str, &str); 2] =
    [("order.flow.yaml", include_str!("order.flow.yaml")), ("child.flow.yaml", include_str!("child.flow.yaml"))];
/// By the virtual clock. A history takes about ten seconds.
const PATIENCE: Duration = Duration::from_secs(300);

thread_local! {
    /// The sandbox serves all histories, and each history has a thread.
    static OUTSIDE: RefCell<Option<Arc<Outside>>> = const { RefCell::new(None) };
}

static SANDBOX: LazyLock<Arc<Sandbox>> = LazyLock::new(|| {
    let cache_dir = Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("components"));
    let sandbox = Sandbox::new(SandboxConfig { cache_dir, uninterrupted: true, ..SandboxConfig::default() }).unwrap();
    sandbox
        .egress()
        .replace_network(Box::new(|request| OUTSIDE.with_borrow(|it| it.as_ref().unwrap().receive(request))));
    // Compiling takes real time, during which a virtual clock would run on.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    ["set", "http"].into_iter().for_each(|node_type| drop(runtime.block_on(sandbox.builtin(node_type)).unwrap()));
    sandbox
});

/// What a crash does besides ending the process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Damage {
    None,
    /// Unfinished runs lose the last chunk of their journals, as if it were committed apart from their changes.
    Journal,
}

pub struct Report {
    pub seed: u64,
    pub findings: Vec<String>,
    pub trace: Vec<String>,
    pub counts: BTreeMap<&'static str, usize>,
}

pub fn play(seed: u64, damage: Damage) -> Report {
    LazyLock::force(&SANDBOX);
    let folder = tempfile::TempDir::new().unwrap();
    let control = Control::open(ControlConfig { data_dir: folder.path().into(), ..ControlConfig::default() }).unwrap();
    let file = folder.path().join("tenants").join(control.tenant(DEFAULT_TENANT).unwrap().placement.name());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let fate = Arc::new(Fate::new(seed));
        let server = Server { control: Arc::new(control), fate: fate.clone(), database: Location::File(file), damage };
        let findings = server.live().await;
        let state = fate.state();
        Report { seed, findings, trace: state.trace.clone(), counts: state.counts.clone() }
    })
}

struct Server {
    control: Arc<Control>,
    fate: Arc<Fate>,
    database: Location,
    damage: Damage,
}

impl Server {
    async fn live(&self) -> Vec<String> {
        let id = self.control.tenant(DEFAULT_TENANT).unwrap().id;
        let mut host = self.start();
        let files = FLOWS.map(|(path, text)| SourceFile { path: path.into(), bytes: text.into() });
        let key = runnel_control::Principal { name: "seed".into(), tenant: None, roles: vec!["admin".into()] };
        let access = runnel_host::api::Access::in_process(host.clone(), key);
        runnel_host::api::deployments::deploy(&access, files.into(), Vec::new(), false).await.unwrap();
        let outside = Arc::new(Outside::new(self.fate.clone(), &self.database));
        OUTSIDE.set(Some(outside.clone()));
        sleep(Duration::from_millis(100)).await;

        self.fate.unleash();
        let work = async {
            join_all((0..ORDERS).map(|number| outside.send(format!("order{number}")))).await;
            // Whoever gave up may have left a run that is not stored yet.
            sleep(Duration::from_secs(1)).await;
            while outside.unfinished() > 0 || *self.fate.is_down.borrow() {
                sleep(Duration::from_millis(200)).await;
            }
            self.fate.state().failures_left = 0;
        };
        tokio::select! {
            biased;
            () = self.keep_restarting(&mut host, &outside) => {}
            () = work => {}
            () = sleep(PATIENCE) => outside.findings.lock().unwrap().push("the history never ended".to_owned()),
        }

        let (orders, admin) =
            (tables::Query { table: "orders".into(), ..Default::default() }, vec!["admin".to_owned()]);
        let tenant = host.tenant(id).await.unwrap();
        outside.audit(
            &tenant.database().perform(orders, Actor::Key { name: "audit".into(), roles: admin }).await.unwrap().rows,
        );
        host.shutdown(Duration::ZERO).await;
        OUTSIDE.set(None);
        std::mem::take(&mut outside.findings.lock().unwrap())
    }

    fn start(&self) -> Arc<Host> {
        let config = HostConfig {
            control: self.control.clone(),
            sandbox: SANDBOX.clone(),
            public_url: "https://runnel.test".to_owned(),
            bots: Default::default(),
            telemetry: Default::default(),
            ddl: Default::default(),
            // Few enough that runs also go through the queue.
            limits: HostLimits { max_running: self.fate.state().random.usize(2..12), ..HostLimits::default() },
        };
        let fate = self.fate.clone();
        Host::with_clock(config, Arc::new(move || fate.now()), Some(self.fate.clone()))
    }

    async fn keep_restarting(&self, host: &mut Arc<Host>, outside: &Outside) {
        let mut is_down = self.fate.is_down.subscribe();
        loop {
            outside.host.send_replace(Some(host.clone()));
            is_down.wait_for(|is_down| *is_down).await.unwrap();
            outside.host.send_replace(None);
            // This only clears its tasks away: while it is down, it commits nothing and reaches nobody.
            host.shutdown(Duration::ZERO).await;
            self.fate.pause(2000).await;
            if self.damage == Damage::Journal {
                let sql = "DELETE FROM journal WHERE chunk > 0 AND (execution_id, chunk) IN (SELECT id, max(chunk)
                           FROM journal JOIN execution ON id = execution_id WHERE status = 'running' GROUP BY id)";
                Connection::open(&self.database).unwrap().execute_script(sql).unwrap();
            }
            self.fate.note("restart", "");
            self.fate.is_down.send_replace(false);
            *host = self.start();
        }
    }
}
