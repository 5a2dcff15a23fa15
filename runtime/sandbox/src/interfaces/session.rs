//! Implements `runnel:node/session`, with which a node reads and changes its session's variables and memory.

use runnel_storage::sessions::{Current, GetMemory, SetMemory, SetVariables};

use super::wit::session as wit;
use super::{HostResult, Permission};
use crate::store_data::HostState;

impl wit::Host for HostState {
    async fn current(&mut self) -> HostResult<Option<wit::Info>> {
        self.require(Permission::Session)?;
        let session = self.perform(Current).await?;
        Ok(session.map(|info| wit::Info {
            id: info.id.to_string(),
            key: info.key,
            variables: info.variables.to_string(),
        }))
    }

    async fn set_variables(&mut self, changes: String) -> HostResult<String> {
        self.require(Permission::Session)?;
        let changes = self.parse_for_storing("session variables", &changes).await?;
        let variables = self.perform(SetVariables { changes }).await?;
        let text = variables.to_string();
        self.captured.set_session_variables(variables);
        Ok(text)
    }

    async fn get_memory(&mut self, name: String) -> HostResult<Option<String>> {
        self.require(Permission::Session)?;
        self.perform(GetMemory { name }).await
    }

    async fn set_memory(&mut self, name: String, value: String) -> HostResult<()> {
        self.require(Permission::Session)?;
        let value = self.parse_for_storing("session memory", &value).await?;
        self.perform(SetMemory { name, value }).await
    }
}
