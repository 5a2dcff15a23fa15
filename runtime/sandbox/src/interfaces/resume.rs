//! Implements `runnel:node/resume`, which gives a node the URL that resumes it.

use super::wit::resume::Host;
use crate::store_data::HostState;

impl Host for HostState {
    fn url(&mut self) -> wasmtime::Result<String> {
        let call = self.current_call()?;
        Ok(call.run.resume_url(&call.step))
    }
}
