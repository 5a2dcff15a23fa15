//! Calls of the REST API.

use serde_json::Value;

use super::{Client, Method};
use crate::error::{Error, Result};

impl Client {
    /// Calls `/api/SEGMENTS?QUERY`. Segments and query are encoded here. An answer without a body is null.
    pub fn rest(
        &self,
        method: Method,
        segments: &[&str],
        query: &[(&str, String)],
        body: Option<&Value>,
    ) -> Result<Value> {
        if let Some(segment) = segments.iter().find(|segment| matches!(**segment, "" | "." | "..")) {
            return Err(Error::usage(format!("{segment:?} cannot be written in a URL, so no command can address it")));
        }
        let mut url = self.base.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().push("api").extend(segments);
        }
        let mut request = self.http.request(method, url).query(query);
        if let Some(body) = body {
            request = request.json(body);
        }
        let answer = self.body(self.send(request)?)?;
        if answer.is_empty() {
            return Ok(Value::Null);
        }
        runnel_flow::json::from_stored(&answer).map_err(|error| self.not_runnel(error))
    }
}
