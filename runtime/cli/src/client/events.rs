//! Reads the server's live stream of domain events.

use std::io::{BufRead, BufReader};

use serde_json::Value;

use super::{Client, unreachable};
use crate::error::Result;

impl Client {
    /// Calls `on_event` with each event of `/api/events?QUERY`, until the server ends the stream.
    pub fn follow_events(&self, query: &[(&str, String)], mut on_event: impl FnMut(Value) -> Result) -> Result {
        let mut url = self.base.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(["api", "events"]);
        }
        for line in BufReader::new(self.send(self.http.get(url).query(query))?).lines() {
            let line = line.map_err(|error| unreachable(&self.base, &error))?;
            if let Some(data) = line.strip_prefix("data: ") {
                on_event(runnel_types::json::from_stored(data.as_bytes()).map_err(|error| self.not_runnel(error))?)?;
            }
        }
        Ok(())
    }
}
