//! The egress guard's rules as pure functions. Nothing here opens a connection.

use reqwest::Url;
use runnel_outbound::{AddressRules, HostPattern};

fn refusal(rules: &AddressRules, host: &str) -> Option<String> {
    let url = Url::parse(&format!("http://{host}/")).unwrap();
    rules.refusal(url.host_str().unwrap().trim_matches(['[', ']']).parse().unwrap())
}

#[test]
fn only_public_addresses_are_permitted() {
    let refused = [
        ("loopback", "127.0.0.1 127.255.255.255 2130706433 0x7f.1 0177.0.0.1 [::1] [::ffff:7f00:1] [2002:7f00:1::]"),
        ("private", "10.0.0.0 172.16.0.0 172.31.255.255 192.168.1.1 [fd00::1] [::ffff:10.0.0.1] [64:ff9b::a00:1]"),
        ("link-local", "169.254.0.1 169.254.255.255 [fe80::1] [::ffff:169.254.0.1]"),
        ("unspecified", "0.0.0.0 0 [::]"),
        ("carrier-grade", "100.64.0.0 100.127.255.255"),
        ("multicast", "224.0.0.1 [ff02::1]"),
        ("reserved", "255.255.255.255 [::7f00:1] [2001::1] [fec0::1] [64:ff9b:1::1]"),
    ];
    for (kind, hosts) in refused {
        for host in hosts.split(' ') {
            assert!(refusal(&AddressRules::default(), host).is_some_and(|reason| reason.contains(kind)), "{host}");
        }
    }
    for host in "9.255.255.255 11.0.0.0 172.15.255.255 172.32.0.0 100.128.0.0 [2600::1] [64:ff9b::b00:0]".split(' ') {
        assert_eq!(refusal(&AddressRules::default(), host), None, "{host}");
    }
}

#[test]
fn the_operator_opens_networks_and_a_tenant_closes_them() {
    let networks = |list: &str| list.split(' ').map(|network| network.parse().unwrap()).collect();
    let rules = AddressRules { allowed: networks("10.1.0.0/16"), denied: networks("10.1.2.0/24 11.0.0.0/8") };
    let cases = [
        ("10.1.0.1", true),
        ("[::ffff:10.1.0.1]", true),
        ("10.2.0.1", false),
        ("10.1.2.1", false),
        ("[::ffff:11.0.0.1]", false),
    ];
    for (host, permitted) in cases {
        assert_eq!(refusal(&rules, host).is_none(), permitted, "{host}");
    }
}

#[test]
fn a_pattern_matches_whole_names_only() {
    let cases = [
        ("api.example.com", "https://API.example.com./a", true),
        ("api.example.com", "https://api.example.com.other.example/", false),
        ("api.example.com", "https://api.example.com@other.example/", false),
        ("*.example.com", "https://a.b.example.com/", true),
        ("*.example.com", "https://example.com/", false),
        ("*.example.com", "https://notexample.com/", false),
        ("example.com:443", "https://example.com/", true),
        ("example.com:443", "http://example.com/", false),
        ("bücher.example", "https://xn--bcher-kva.example/", true),
        ("10.0.0.0/8", "http://0xa.1/", true),
        ("[fd00::1]:80", "http://[fd00:0::1]/", true),
    ];
    for (pattern, url, matches) in cases {
        assert_eq!(pattern.parse::<HostPattern>().unwrap().matches(&url.parse().unwrap()), matches, "{pattern} {url}");
    }
    for pattern in ["", "https://example.com", "example.com/a", "a*.example.com", "example.com:http"] {
        assert!(pattern.parse::<HostPattern>().is_err(), "{pattern}");
    }
}
