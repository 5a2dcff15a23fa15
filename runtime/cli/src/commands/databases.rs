//! The flags that say where the control database and the tenants' databases are.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::Path;
use std::time::Duration;

use reqwest::Url;
use runnel_control::{ClusterConfig, ControlConfig, Provider, Providers, Sqld, Turso};
use runnel_outbound::Roots;

use super::server_options::roots;
use crate::error::{Error, Result};
use crate::units::duration;

/// A shorter lease would expire at any brief delay.
const MIN_LEASE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Remote databases", about = None, long_about = None)]
pub struct Databases {
    /// A remote control database, which instances can share; its token is RUNNEL_CONTROL_DB_TOKEN
    #[arg(long, value_name = "URL")]
    control_db: Option<String>,
    /// Where new tenants' databases go
    #[arg(long, value_name = "local|sqld|turso", default_value = "local")]
    tenant_dbs: Provider,
    /// A sqld with namespaces enabled; its token is RUNNEL_SQLD_TOKEN
    #[arg(long, value_name = "URL", value_parser = http_url, requires = "sqld_admin_url")]
    sqld_url: Option<String>,
    /// That sqld's admin address; its key is RUNNEL_SQLD_ADMIN_KEY
    #[arg(long, value_name = "URL", value_parser = http_url, requires = "sqld_url")]
    sqld_admin_url: Option<String>,
    /// A read replica of that sqld, for history, reports and backups
    #[arg(long, value_name = "URL", value_parser = http_url, requires = "sqld_url")]
    replica_url: Option<String>,
    /// Also trust the certificates in this PEM file for database servers and their admin APIs
    #[arg(long, value_name = "FILE", value_parser = roots)]
    db_ca: Option<Roots>,
    /// An organization on Turso; its Platform API token is RUNNEL_TURSO_TOKEN
    #[arg(long, value_name = "SLUG", requires = "turso_group")]
    turso_org: Option<String>,
    /// The group of that organization in which tenants go by default
    #[arg(long, value_name = "NAME", requires = "turso_org")]
    turso_group: Option<String>,
    /// Turso's Platform API
    #[arg(long, value_name = "URL", value_parser = http_url, default_value = "https://api.turso.tech")]
    turso_api_url: String,
    /// Where other instances reach this one [default: the address that it listens on]
    #[arg(long, value_name = "URL", value_parser = http_url, requires = "control_db")]
    instance_url: Option<String>,
    /// How long an instance that has fallen silent keeps its tenants
    #[arg(long, value_name = "TIME", value_parser = lease, default_value = "8s")]
    lease: Duration,
}

impl Databases {
    /// Makes the database client trust `--db-ca`. Call it before any database is opened.
    pub fn trust_authority(&self) -> Result {
        let Some(roots) = &self.db_ca else { return Ok(()) };
        let config = roots.client_config().map_err(|error| Error::usage(format!("--db-ca cannot be used: {error}")))?;
        runnel_db::http::set_tls(config);
        Ok(())
    }

    /// Builds the settings of the control database. `url` is where this machine reaches the server, and `bound` is the
    /// address that the server listens on, which may be a wildcard.
    pub fn config(&self, data: &Path, url: &str, bound: SocketAddr) -> Result<ControlConfig> {
        // Keys have no flags, because any user of the machine can read a command line.
        let secret = |name| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
        let sqld = self.sqld_url.clone().zip(self.sqld_admin_url.clone()).map(|(url, admin_url)| Sqld {
            url,
            token: secret("RUNNEL_SQLD_TOKEN"),
            replica_url: self.replica_url.clone(),
            admin_url,
            admin_key: secret("RUNNEL_SQLD_ADMIN_KEY"),
        });
        let turso = self.turso_org.clone().zip(self.turso_group.clone()).map(|(organization, group)| {
            let missing = || Error::usage("--turso-org needs a Platform API token in RUNNEL_TURSO_TOKEN");
            let token = secret("RUNNEL_TURSO_TOKEN").ok_or_else(missing)?;
            Ok::<_, Error>(Turso { api_url: self.turso_api_url.clone(), organization, group, token })
        });
        let cluster = self.control_db.as_ref().map(|control| ClusterConfig {
            url: control.clone(),
            token: secret("RUNNEL_CONTROL_DB_TOKEN"),
            instance_url: self.instance_url.clone().unwrap_or_else(|| advertised_url(url, bound, control)),
            lease: self.lease,
        });
        Ok(ControlConfig {
            data_dir: data.to_owned(),
            admin_key: secret("RUNNEL_ADMIN_KEY"),
            master_key: secret("RUNNEL_MASTER_KEY"),
            providers: Providers { default: self.tenant_dbs, sqld, turso: turso.transpose()? },
            cluster,
        })
    }
}

/// Returns the URL at which other instances reach this one. A server that listens on all addresses advertises the
/// address from which it reaches the control database.
fn advertised_url(url: &str, bound: SocketAddr, control: &str) -> String {
    let towards_control = || -> Option<IpAddr> {
        let control = Url::parse(control).ok()?;
        let mut addresses =
            format!("{}:{}", control.host_str()?, control.port().unwrap_or(443)).to_socket_addrs().ok()?;
        // Connecting a UDP socket sends nothing. It only makes the system choose a route.
        let socket = UdpSocket::bind((bound.ip(), 0)).ok()?;
        addresses.find(|address| socket.connect(address).is_ok())?;
        Some(socket.local_addr().ok()?.ip().to_canonical())
    };
    match (url.split_once("://"), bound.ip().is_unspecified().then(towards_control).flatten()) {
        (Some((scheme, _)), Some(ip)) => format!("{scheme}://{}", SocketAddr::new(ip, bound.port())),
        _ => url.to_owned(),
    }
}

fn http_url(text: &str) -> Result<String, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.map(|_| text.trim_end_matches('/').to_owned()).ok_or("write a URL such as http://10.0.0.5:8080")
}

fn lease(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|lease| *lease >= MIN_LEASE).ok_or_else(|| "write 1s or more".to_owned())
}
