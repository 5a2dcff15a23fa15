//! What the host needs in order to send a request in the tenant's name.

use runnel_outbound::{EgressPolicy, Request, Response, Rules, Secret, SecretValue};

use super::Tenant;
use crate::Result;

impl Tenant {
    /// Sends a request through the egress guard. `granted` are the only hosts that it may reach, if it is bounded.
    pub(crate) async fn send(
        &self,
        request: Request,
        secrets: &[Secret],
        granted: Option<&[String]>,
    ) -> Result<Response> {
        self.host.sandbox().egress().send(request, Rules { granted, policy: &self.egress_policy(), secrets }).await
    }

    /// A secret as it is now, for a request in which `placeholder` stands for it.
    pub(crate) fn secret_as(&self, name: &str, placeholder: String) -> Secret {
        let catalog = self.catalog();
        let stored = catalog.secrets.iter().find(|stored| stored.name == name);
        Secret {
            name: name.to_owned(),
            placeholder,
            value: self.secret(name).map(SecretValue::new),
            hosts: stored.map(|stored| stored.hosts.clone()).unwrap_or_default(),
        }
    }

    /// The tenant's own rules for outbound requests.
    pub(crate) fn egress_policy(&self) -> EgressPolicy {
        let record = self.record();
        EgressPolicy { allow: record.egress_allow.clone(), deny: record.egress_deny.clone() }
    }
}
