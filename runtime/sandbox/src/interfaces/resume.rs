//! `runnel:node/resume`.

use super::wit::resume::Host;
use crate::guest::Scope;

impl Host for Scope {
    fn url(&mut self) -> wasmtime::Result<String> {
        let access = self.access()?;
        Ok(access.run.resume_url(&access.step))
    }
}
