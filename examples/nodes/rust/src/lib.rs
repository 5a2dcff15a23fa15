//! A node that keeps state in the store, takes ports and suspends.

use std::num::NonZeroU32;

use runnel_sdk::store::{self, SetOptions};
use runnel_sdk::values::{Duration, Id};
use runnel_sdk::{Context, Outcome, Result, Suspend, Timestamp, export, node};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

export!(throttle);

const NAMESPACE: &str = "throttle";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Input {
    /// Runs with the same key share one limit.
    key: Id,
    /// The least time between two runs that pass.
    every: Duration,
    /// How many runs may wait for their turn. Without it, none does.
    queue: Option<NonZeroU32>,
}

#[derive(Serialize, JsonSchema)]
struct Output {
    /// The run's turn, in epoch milliseconds.
    turn: Timestamp,
}

/// Lets runs pass at a steady pace. Needs `allow.store: [throttle]`.
#[node(ports = ["passed", "refused"])]
fn throttle(input: Input, context: &Context) -> Result<Outcome<Output>> {
    if let Some(resumed) = &context.resumed {
        return Ok(Outcome::port("passed", Output { turn: resumed.state()? }));
    }
    let longest_wait = input.every.millis.saturating_mul(input.queue.map_or(0, NonZeroU32::get).into());
    loop {
        let last = store::entry(NAMESPACE, &input.key)?;
        let turn = match &last {
            Some(last) => input.every.after(last.value.parse()?).max(context.now),
            None => context.now,
        };
        if turn.abs_diff(context.now) > longest_wait {
            return Ok(Outcome::port("refused", Output { turn }));
        }
        let unchanged = SetOptions { if_revision: Some(last.map_or(0, |last| last.revision)), ..SetOptions::default() };
        match store::set_with(NAMESPACE, &input.key, &turn, &unchanged) {
            // Another run has reserved this time first, so the loop tries the next one.
            Err(error) if error.code == "CONFLICT" => {}
            Err(error) => return Err(error),
            Ok(_) if turn == context.now => return Ok(Outcome::port("passed", Output { turn })),
            Ok(_) => return Ok(Suspend::until(turn).with_state(&turn)?.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use runnel_sdk::testing::{Host, START};
    use runnel_sdk::{Cause, json};

    use super::*;

    #[test]
    fn the_first_run_passes_the_second_waits_and_the_third_is_refused() -> Result<()> {
        let host = Host::new();
        let input = json!({ "key": "mail", "every": "1m", "queue": 1 });
        assert_eq!(host.run::<throttle>(&input)?.port.as_deref(), Some("passed"));
        let parked = host.start::<throttle>(&input)?.parked();
        assert_eq!(parked.until, Some(START + 60_000));
        assert_eq!(host.run::<throttle>(&input)?.port.as_deref(), Some("refused"));

        let done = host.resume::<throttle>(&input, &parked, Cause::Timer)?.done();
        assert_eq!((done.port.as_deref(), done.output), (Some("passed"), json!({ "turn": START + 60_000 })));
        Ok(())
    }
}
