//! The task that drives a bot's connection, for services that have to be polled or have their webhook registered.

use std::sync::Arc;
use std::time::Duration;

use runnel_channels::chat::{ApiError, Client, Connection, Connector, Endpoint, Recovery, Transport};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use ulid::Ulid;

use super::io::TenantIo;
use crate::{Tenant, TenantHandle, outbox};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause after a transient failure. It is short, because somebody may be waiting for an answer.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// The longest pause after a failure that a person has to fix. A change of the bot's settings ends the pause.
const LONGEST_PAUSE_WHEN_REFUSED: Duration = Duration::from_secs(120);

/// The connection that a bot's task is to maintain.
#[derive(Clone)]
pub(super) struct ConnectionConfig {
    pub(super) service_name: &'static str,
    pub(super) connect: Connector,
    pub(super) endpoint: Endpoint,
    pub(super) transport: Transport,
}

/// The service, its address and the token are not compared, because the bot's id is derived from them.
impl PartialEq for ConnectionConfig {
    fn eq(&self, other: &Self) -> bool {
        self.transport == other.transport && self.endpoint.token.hosts == other.endpoint.token.hosts
    }
}

/// Maintains the connection that `desired` describes, until it describes none or the tenant closes.
pub(super) async fn run(tenant: TenantHandle, bot: Ulid, mut desired: watch::Receiver<Option<ConnectionConfig>>) {
    let reconcile = async {
        let (host, mut last) = (&TenantIo(&tenant), None);
        loop {
            let config = desired.borrow_and_update().clone();
            if let Some(config) = config {
                let connection = (config.connect)(bot, config.transport.clone(), tenant.host.config.bots);
                let (connection, config) = last.insert((connection, config));
                let client = Client { host, endpoint: &config.endpoint };
                tokio::select! {
                    () = maintain(&tenant, bot, connection.as_mut(), client) => {}
                    _ = desired.changed() => {}
                }
                continue;
            }
            if let Some((mut connection, ConnectionConfig { service_name, endpoint, .. })) = last.take()
                && let Err(ApiError { fault, .. }) = connection.close(Client { host, endpoint: &endpoint }).await
            {
                let tenant = tenant.name();
                tracing::warn!(tenant, %fault, "{service_name} may go on calling the webhook of a bot that is gone");
            }
            let mut connections = tenant.bots.connections.lock();
            if desired.borrow().is_none() {
                return drop(connections.remove(&bot));
            }
        }
    };
    tenant.lifecycle.closing.run_until_cancelled(reconcile).await;
}

/// Steps a connection forever while the tenant is active, and shows each failure as the bot's problem.
async fn maintain(tenant: &Arc<Tenant>, bot: Ulid, connection: &mut dyn Connection, client: Client<'_>) {
    let mut failures = 0;
    loop {
        let started = Instant::now();
        let step = if tenant.is_active() { connection.step(client).await } else { Ok(FIRST_PAUSE) };
        if let Some(bot) = tenant.bots.get(bot) {
            tenant.bots.set_problem(tenant.name(), &bot, step.as_ref().err().map(|error| error.fault.clone()));
        }
        failures = if step.is_ok() { 0 } else { failures + 1 };
        match step.map_err(|error| error.recovery) {
            Ok(interval) => sleep_until(started + interval).await,
            Err(Recovery::SlowDown { after: Some(after), .. }) => sleep(after.max(FIRST_PAUSE)).await,
            Err(Recovery::GiveUp) => sleep(outbox::backoff(failures, FIRST_PAUSE, LONGEST_PAUSE_WHEN_REFUSED)).await,
            Err(_) => sleep(outbox::backoff(failures, FIRST_PAUSE, LONGEST_PAUSE)).await,
        }
    }
}
