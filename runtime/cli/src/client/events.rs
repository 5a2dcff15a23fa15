//! The live stream of domain events.

use std::io::{BufRead, BufReader};

use serde_json::Value;

use super::{Client, unreachable};
use crate::error::Result;

impl Client {
    /// Hands each event of `/api/events?QUERY` to `take`, until the server ends the stream.
    pub fn follow_events(&self, query: &[(&str, String)], mut take: impl FnMut(Value) -> Result) -> Result {
        let mut url = self.base.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(["api", "events"]);
        }
        for line in BufReader::new(self.send(self.http.get(url).query(query))?).lines() {
            let line = line.map_err(|error| unreachable(&self.base, &error))?;
            if let Some(data) = line.strip_prefix("data: ") {
                take(runnel_types::json::from_stored(data.as_bytes()).map_err(|error| self.not_runnel(error))?)?;
            }
        }
        Ok(())
    }
}
