//! `runnel tenant`.

use std::collections::BTreeMap;

use runnel_server::proto::{Tenant, TenantCreateRequest, TenantGetRequest, TenantListRequest, TenantSetLimitsRequest};

use crate::context::Context;
use crate::error::Result;
use crate::output::{fields, table};
use crate::units;

/// Make tenants and set their limits; changes need the server's admin key
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel tenant create acme
  runnel tenant limits acme max_concurrent_executions=50 max_executions_per_hour=0
  runnel tenant limits acme egress_allow=api.example.com,hooks.example.com")]
pub enum Command {
    /// Make a tenant, with a database of its own
    Create { name: String },
    /// List tenants
    List,
    /// Show a tenant's limits, after changing those that are given; 0 means none
    Limits {
        name: String,
        #[arg(value_name = "KEY=VALUE", value_parser = units::pair)]
        limits: Vec<(String, String)>,
    },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::Create { name } => {
                let tenant = client.call(TenantCreateRequest { name })?;
                let name = &tenant.name;
                context.show(&tenant, || format!("Made {name}. Give it a key: runnel key create NAME --tenant {name}"))
            }
            Self::List => {
                let list = client.call(TenantListRequest {})?;
                let rows = list.tenants.iter().cloned().map(|tenant| [tenant.name, tenant.id, tenant.created_at]);
                context.show(&list, || table(&["NAME", "ID", "MADE"], rows, "No tenants."))
            }
            Self::Limits { name, limits } => {
                let tenant = match limits.as_slice() {
                    [] => client.call(TenantGetRequest { name })?,
                    _ => client.call(TenantSetLimitsRequest { name, limits: limits.into_iter().collect() })?,
                };
                context.show(&tenant, || limits_of(&tenant))
            }
        }
    }
}

fn limits_of(tenant: &Tenant) -> String {
    let numbers = BTreeMap::from_iter(&tenant.limits).into_iter().map(|(name, limit)| match limit {
        0 => (name.as_str(), "0 (none)".to_owned()),
        _ => (name.as_str(), limit.to_string()),
    });
    let hosts = [("egress_allow", tenant.egress_allow.join(",")), ("egress_deny", tenant.egress_deny.join(","))];
    fields(numbers.chain(hosts))
}
