//! Decides which IP addresses a request may go to. This module does no I/O.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

const fn v4(a: u8, b: u8, c: u8, d: u8, prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix)
}

const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
}

/// The IPv4 networks that are not public, each with the words that describe it in an error message.
const SPECIAL_V4: &[(Ipv4Net, &str)] = &[
    (v4(0, 0, 0, 0, 8), "an unspecified"),
    (v4(10, 0, 0, 0, 8), "a private"),
    (v4(100, 64, 0, 0, 10), "a carrier-grade NAT"),
    (v4(127, 0, 0, 0, 8), "a loopback"),
    // Azure serves its hosts' agents from this one public address.
    (v4(168, 63, 129, 16, 32), "a cloud platform's"),
    (v4(169, 254, 0, 0, 16), "a link-local"),
    (v4(172, 16, 0, 0, 12), "a private"),
    (v4(192, 0, 0, 0, 24), "a reserved"),
    (v4(192, 0, 2, 0, 24), "a documentation"),
    (v4(192, 88, 99, 0, 24), "a reserved"),
    (v4(192, 168, 0, 0, 16), "a private"),
    (v4(198, 18, 0, 0, 15), "a benchmarking"),
    (v4(198, 51, 100, 0, 24), "a documentation"),
    (v4(203, 0, 113, 0, 24), "a documentation"),
    (v4(224, 0, 0, 0, 4), "a multicast"),
    (v4(240, 0, 0, 0, 4), "a reserved"),
];

const SPECIAL_V6: &[(Ipv6Net, &str)] = &[
    (Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 128), "an unspecified"),
    (Ipv6Net::new_assert(Ipv6Addr::LOCALHOST, 128), "a loopback"),
    // This network includes Teredo, which tunnels to any IPv4 address.
    (v6(0x2001, 0, 23), "a reserved"),
    (v6(0x2001, 0xdb8, 32), "a documentation"),
    (v6(0x3fff, 0, 20), "a documentation"),
    (v6(0xfc00, 0, 7), "a private"),
    (v6(0xfe80, 0, 10), "a link-local"),
    (v6(0xff00, 0, 8), "a multicast"),
];

/// No IPv6 address outside this network is routed on the Internet.
const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);

/// The rules for IP addresses. Public addresses are permitted and all others refused, except for the listed networks.
#[derive(Clone, Debug, Default)]
pub struct AddressRules {
    /// The networks that the operator permits although they are not public.
    pub allowed: Vec<IpNet>,
    /// The networks that the tenant forbids. They take precedence over `allowed`.
    pub denied: Vec<IpNet>,
}

impl AddressRules {
    /// Returns why an address is refused, or `None` if it is permitted. The text continues a sentence that begins with
    /// the host's name.
    pub fn refusal(&self, address: IpAddr) -> Option<String> {
        let destination = destination(address);
        let within =
            |networks: &[IpNet]| networks.iter().any(|net| net.contains(&address) || net.contains(&destination));
        if within(&self.denied) {
            return Some(
                "leads to an address in the tenant's egress_deny; change that with `runnel tenant limits`".into(),
            );
        }
        let kind = special_kind(destination).filter(|_| !within(&self.allowed))?;
        Some(format!("leads to {kind} address; the operator can open its network with `--allow-egress CIDR`"))
    }
}

/// Returns the address at which packets end up, because several kinds of IPv6 address only wrap an IPv4 address.
fn destination(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) if NAT64.contains(&v6) => Ipv4Addr::from_bits(v6.to_bits() as u32).into(),
        IpAddr::V6(v6) if SIX_TO_FOUR.contains(&v6) => Ipv4Addr::from_bits((v6.to_bits() >> 80) as u32).into(),
        _ => address.to_canonical(),
    }
}

fn special_kind(address: IpAddr) -> Option<&'static str> {
    match address {
        IpAddr::V4(v4) => SPECIAL_V4.iter().find(|(network, _)| network.contains(&v4)).map(|(_, kind)| *kind),
        IpAddr::V6(v6) => {
            let listed = SPECIAL_V6.iter().find(|(network, _)| network.contains(&v6)).map(|(_, kind)| *kind);
            listed.or((!GLOBAL_UNICAST.contains(&v6)).then_some("a reserved"))
        }
    }
}
