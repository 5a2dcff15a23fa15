//! The task that keeps a Telegram bot connected, by webhook or by polling.

use std::sync::Arc;
use std::time::Duration;

use runnel_channels::chat::{Refusal, Remedy};
use runnel_channels::telegram::{ALLOWED_UPDATES, Update};
use runnel_storage::chat::{self, Registration};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use ulid::Ulid;

use super::api::{Api, refusal};
use crate::{Tenant, TenantHandle, outbox};

/// As long as Telegram will hold a poll.
const POLL_SECONDS: u32 = 50;
/// Keeps a server that answers polls at once from being asked without rest.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Telegram numbers updates afresh after a silent week, and an old offset would then skip them.
const OFFSET_LIFE: Duration = Duration::from_secs(24 * 3600);
/// How often Telegram is asked whether it reaches the webhook.
const WEBHOOK_CHECK: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// After a passing failure, somebody may be waiting for an answer.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// Any other needs a person, and a change of settings ends the pause.
const LONGEST_PAUSE_WHEN_REFUSED: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) api: Api,
    pub(super) way: Way,
}

#[derive(Clone, PartialEq)]
pub(super) enum Way {
    Webhook { url: String },
    Polling { interval_sec: u32 },
}

/// Address and token need no comparing: they make the bot's id.
impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        self.way == other.way && self.api.token.hosts == other.api.token.hosts
    }
}

pub(super) async fn run(tenant: TenantHandle, bot: Ulid, mut orders: watch::Receiver<Option<Connection>>) {
    let follow = async {
        let mut last = None;
        loop {
            let order = orders.borrow_and_update().clone();
            if let Some(Connection { api, way }) = order {
                let link = last.insert(Link { tenant: &tenant, bot, api, offset: None, recovering: false });
                tokio::select! {
                    () = link.keep_up(&way) => {}
                    _ = orders.changed() => {}
                }
                continue;
            }
            if let Some(link) = last.take()
                && let Err(Refusal { fault, .. }) = link.unregister().await
            {
                tracing::warn!(tenant = tenant.name(), %fault, "Telegram may go on calling the webhook of a bot that is gone");
            }
            let mut links = tenant.bots.links.lock();
            if orders.borrow().is_none() {
                return drop(links.remove(&bot));
            }
        }
    };
    tenant.lifecycle.closing.run_until_cancelled(follow).await;
}

struct Link<'a> {
    tenant: &'a Arc<Tenant>,
    bot: Ulid,
    api: Api,
    /// The first update that is not stored, and since when. Sending it is what confirms those before.
    offset: Option<(i64, Instant)>,
    /// Whether a problem is on show that a quick poll would prove to be over.
    recovering: bool,
}

impl Link<'_> {
    async fn keep_up(&mut self, way: &Way) {
        let (mut introduced, mut failures) = (false, 0);
        loop {
            let started = Instant::now();
            let step = match way {
                _ if !self.tenant.is_active() => Ok(FIRST_PAUSE),
                _ if !introduced => self.introduce().await.inspect(|()| introduced = true).map(|()| Duration::ZERO),
                Way::Webhook { url } => self.register(url).await.map(|()| WEBHOOK_CHECK),
                Way::Polling { interval_sec } => self.poll(Duration::from_secs((*interval_sec).into())).await,
            };
            self.note(step.as_ref().err().map(|refusal| refusal.fault.clone()));
            // A rival poller shows only in a poll that is held open.
            self.recovering = step.as_ref().is_err_and(|refusal| refusal.fault.code != Code::CHAT_CONFLICT);
            failures = if step.is_ok() { 0 } else { failures + 1 };
            match step.map_err(|refusal| refusal.remedy) {
                Ok(interval) => sleep_until(started + interval).await,
                Err(Remedy::SlowDown { after: Some(after), .. }) => sleep(after.max(FIRST_PAUSE)).await,
                Err(Remedy::None) => sleep(outbox::backoff(failures, FIRST_PAUSE, LONGEST_PAUSE_WHEN_REFUSED)).await,
                Err(_) => sleep(outbox::backoff(failures, FIRST_PAUSE, LONGEST_PAUSE)).await,
            }
        }
    }

    fn note(&self, problem: Option<Fault>) {
        if let Some(bot) = self.tenant.bots.get(self.bot) {
            self.tenant.note_bot(&bot, problem);
        }
    }

    /// Tries the token, and learns the bot's name.
    async fn introduce(&self) -> Result<(), Refusal> {
        let username = self.call("getMe", json!({})).await?["username"].as_str().map(str::to_owned);
        self.remember(move |known| known.username = username).await
    }

    /// Sets the webhook, unless it is set, and finds out whether it works.
    async fn register(&self, url: &str) -> Result<(), Refusal> {
        let ours = self.own_webhook().await?;
        let info = match self.call("getWebhookInfo", json!({})).await {
            Err(refusal) if refusal.fault.code == Code::CHAT_TOKEN_REFUSED => return Err(refusal),
            Err(refusal) if !self.tenant.host.config.bots.takes_over => return Err(refusal),
            info => info.unwrap_or_default(),
        };
        let (set, is_registered) = (info["url"].as_str(), ours.as_deref() == Some(url));
        let is_foreign = set.is_some_and(|set| !set.is_empty() && set != url && Some(set) != ours.as_deref());
        // Taking it back would have two servers fight over the bot.
        if is_foreign && (is_registered || !self.tenant.host.config.bots.takes_over) {
            return Err(in_use());
        }
        if !is_registered || set == Some("") {
            let secret = self.tenant.webhook_secret(self.bot);
            let set = self
                .call("setWebhook", json!({ "url": url, "secret_token": secret, "allowed_updates": ALLOWED_UPDATES }));
            set.await
                .map_err(|refusal| advised(refusal, "give `--public-url` an https address, or use `mode: polling`"))?;
            let url = url.to_owned();
            return self.remember(move |known| known.webhook = Some(url)).await;
        }
        match info["last_error_message"].as_str().filter(|_| info["pending_update_count"].as_u64() > Some(0)) {
            Some(error) => {
                Err(refusal(Fault::new(Code::CHAT_UNREACHABLE, format!("Telegram cannot deliver to {url}: {error}"))))
            }
            None => Ok(()),
        }
    }

    /// Removes the webhook, if it is still the one that Runnel set.
    async fn unregister(&self) -> Result<(), Refusal> {
        let Some(ours) = self.own_webhook().await? else { return Ok(()) };
        self.remember(|known| known.webhook = None).await?;
        let info = self.call("getWebhookInfo", json!({})).await.unwrap_or_default();
        if info["url"].as_str().is_none_or(|set| set == ours) {
            self.call("deleteWebhook", json!({})).await?;
        }
        Ok(())
    }

    /// Stores a batch of updates, and tells how long after its start the next poll is due.
    async fn poll(&mut self, interval: Duration) -> Result<Duration, Refusal> {
        let timeout = if self.recovering { 0 } else { POLL_SECONDS };
        let mut params = json!({ "timeout": timeout, "limit": 100, "allowed_updates": ALLOWED_UPDATES });
        match self.offset.filter(|(_, since)| since.elapsed() < OFFSET_LIFE) {
            Some((offset, _)) => params["offset"] = offset.into(),
            None => self.unregister().await?,
        }
        let updates = match self.call("getUpdates", params).await {
            Err(Refusal { fault, .. }) if fault.code == Code::CHAT_CONFLICT => {
                return self.settle_conflict(&fault).await;
            }
            updates => updates?,
        };
        let updates: Vec<_> = updates.as_array().into_iter().flatten().filter_map(Update::read).collect();
        let (Some(bot), false) = (self.tenant.bots.get(self.bot), updates.is_empty() || !self.tenant.is_active())
        else {
            return Ok(if timeout == 0 { Duration::ZERO } else { interval.max(MIN_POLL_INTERVAL) });
        };
        let ids: Vec<_> = updates.iter().map(|update| update.id).collect();
        // What was refused stays with Telegram. What was stored behind it comes again too, and is known as a repeat.
        for (id, stored) in ids.into_iter().zip(self.tenant.take_updates(&bot, updates).await) {
            // The pause does not grow, since answers to waiting runs come with the next poll.
            stored.map_err(|fault| Refusal {
                fault,
                remedy: Remedy::SlowDown { after: Some(FIRST_PAUSE), whole_bot: true },
            })?;
            self.offset = Some((id.saturating_add(1), Instant::now()));
        }
        Ok(Duration::ZERO)
    }

    async fn settle_conflict(&self, fault: &Fault) -> Result<Duration, Refusal> {
        if !fault.message.to_lowercase().contains("webhook") {
            let message =
                "another program is polling this bot, and gets some of its messages; stop it, or use another bot";
            return Err(Refusal { fault: Fault::new(Code::CHAT_CONFLICT, message), remedy: Remedy::Retry });
        }
        if !self.tenant.host.config.bots.takes_over {
            return Err(in_use());
        }
        self.call("deleteWebhook", json!({})).await.map(|_| FIRST_PAUSE)
    }

    async fn call(&self, method: &str, params: Value) -> Result<Value, Refusal> {
        self.api.telegram(self.tenant, method, &params).await
    }

    async fn own_webhook(&self) -> Result<Option<String>, Refusal> {
        let bot = self.bot;
        Ok(self.tenant.read(move |tx| chat::registration(tx, bot)).await.map_err(refusal)?.webhook)
    }

    async fn remember(&self, change: impl FnOnce(&mut Registration) + Send + 'static) -> Result<(), Refusal> {
        let bot = self.bot;
        let write = self.tenant.write(move |tx| {
            let mut known = chat::registration(tx, bot)?;
            change(&mut known);
            chat::set_registration(tx, bot, known)
        });
        write.await.map_err(refusal)
    }
}

fn in_use() -> Refusal {
    let message = "another server has this bot's webhook, and keeps it; use a second bot here, or `runnel chat`. \
                   To take the bot over, enable the trigger afresh under `runnel serve`";
    refusal(Fault::new(Code::CHAT_CONFLICT, message))
}

fn advised(mut refusal: Refusal, advice: &str) -> Refusal {
    if refusal.fault.code == Code::CHAT_REFUSED {
        refusal.fault.message += &format!("; {advice}");
    }
    refusal
}
