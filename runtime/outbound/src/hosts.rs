//! The patterns by which grants, tenants' egress lists and secrets name hosts. This module does no I/O.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use runnel_types::{Code, Fault};
use url::{Host, Url};

/// A pattern for hosts: `api.example.com`, `*.example.com` (its subdomains), `*`, an IP address, or a network such as
/// `10.0.0.0/8`.
///
/// Any of them may end in `:PORT`; without it, every port matches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPattern {
    hosts: Hosts,
    port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Hosts {
    Any,
    Name(String),
    /// All subdomains of a name. The string is that name with a leading dot.
    Subdomains(String),
    Network(IpNet),
}

impl FromStr for HostPattern {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let with_port = || {
            let (hosts, port) = text.rsplit_once(':')?;
            Some(Self { hosts: Hosts::parse(hosts)?, port: Some(port.parse().ok()?) })
        };
        Hosts::parse(text).map(|hosts| Self { hosts, port: None }).or_else(with_port).ok_or_else(|| {
            let message = format!(
                "`{text}` is not a host; write it like api.example.com, *.example.com or 10.0.0.5:8080, \
                 with no scheme or path"
            );
            Fault::new(Code::INVALID_HOST, message)
        })
    }
}

impl Hosts {
    fn parse(text: &str) -> Option<Self> {
        let address = |address: IpAddr| Self::Network(address.to_canonical().into());
        if text == "*" {
            return Some(Self::Any);
        }
        if let Ok(network) = text.parse().map(Self::Network).or_else(|_| text.parse().map(address)) {
            return Some(network);
        }
        let parent = text.strip_prefix("*.");
        // Use the URL parser, so that patterns and URLs agree on case, international names and numeric addresses.
        match (Host::parse(parent.unwrap_or(text)).ok()?, parent) {
            (Host::Domain(name), _) if name.contains('*') => None,
            (Host::Domain(name), Some(_)) => Some(Self::Subdomains(format!(".{}", name.trim_end_matches('.')))),
            (Host::Domain(name), None) => Some(Self::Name(name.trim_end_matches('.').to_owned())),
            (Host::Ipv4(v4), None) => Some(address(v4.into())),
            (Host::Ipv6(v6), None) => Some(address(v6.into())),
            (_, Some(_)) => None,
        }
    }
}

impl HostPattern {
    /// Whether the pattern matches a URL's host and port. Names are not resolved.
    pub fn matches(&self, url: &Url) -> bool {
        let domain = url.domain().map(|name| name.trim_end_matches('.'));
        self.covers_port(url)
            && match &self.hosts {
                Hosts::Any => true,
                Hosts::Name(name) => domain == Some(name),
                Hosts::Subdomains(suffix) => domain.is_some_and(|name| name.ends_with(suffix)),
                Hosts::Network(network) => {
                    literal_address(url).is_some_and(|address| network.contains(&address.to_canonical()))
                }
            }
    }

    /// Returns the pattern's network, if the pattern is an address or a network and applies to the URL's port.
    pub(super) fn network(&self, url: &Url) -> Option<IpNet> {
        match self.hosts {
            Hosts::Network(network) if self.covers_port(url) => Some(network),
            _ => None,
        }
    }

    fn covers_port(&self, url: &Url) -> bool {
        self.port.is_none_or(|port| url.port_or_known_default() == Some(port))
    }
}

/// Whether any of the [`HostPattern`]s matches a URL. An invalid pattern matches nothing.
pub fn host_matches(patterns: &[String], url: &Url) -> bool {
    patterns.iter().any(|pattern| pattern.parse().is_ok_and(|pattern: HostPattern| pattern.matches(url)))
}

pub(super) fn name(url: &Url) -> &str {
    url.host_str().unwrap_or_default()
}

/// Returns the URL's host if it is an IP address, in whichever notation it was written.
pub(super) fn literal_address(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

pub(super) fn remove_credentials(url: &mut Url) {
    // These fail only on a URL without a host, which has no credentials.
    let _ = (url.set_username(""), url.set_password(None));
}
