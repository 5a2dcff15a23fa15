//! Secrets are sealed before they go anywhere near the database.

use std::sync::Arc;

use runnel_outbound::HostPattern;
use runnel_storage::secrets::{self, SealedSecret};
use runnel_types::{Code, Fault};

use crate::{Result, Tenant};

impl Tenant {
    /// Sets a secret and the hosts that it may be sent to. With no hosts given, it keeps those that it had.
    pub async fn set_secret(self: &Arc<Self>, name: String, value: &str, hosts: &[String]) -> Result<SealedSecret> {
        if value.is_empty() {
            return Err(Fault::new(
                Code::VALIDATION_ERROR,
                format!("the value for secret `{name}` is empty; pass it on standard input"),
            ));
        }
        let hosts =
            hosts.iter().map(|host| host.parse::<HostPattern>().map(|_| host.clone())).collect::<Result<Vec<_>>>()?;
        let sealed = self.host.control().cipher(self.id()).and_then(|cipher| cipher.seal(&name, value.as_bytes()));
        let sealed = sealed.map_err(Fault::from)?;
        self.configure(move |tx| secrets::set(tx, &name, sealed, (!hosts.is_empty()).then_some(&hosts))).await
    }
}
