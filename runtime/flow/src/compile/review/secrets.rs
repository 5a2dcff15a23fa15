//! Checks that the secrets of a flow are set, and bound to the hosts that they are sent to.
//!
//! These findings are never errors, because a secret may be set after the deploy.

use runnel_expr::{Syntax, UseKind};
use runnel_types::{Code, did_you_mean, excerpt};

use super::{Call, Findings, Level, Rules, Subject, TenantFacts, entries, get};
use crate::document::{Content, Item, Report, Span};

pub(super) fn check(subject: &Subject, tenant: &TenantFacts, rules: &dyn Rules, found: &mut Findings) {
    if let Some(triggers) = &subject.triggers {
        check_credentials(triggers, tenant, found);
    }
    for call in &subject.calls {
        let origin = origin(call);
        let inputs = call.with().map(entries).unwrap_or_default().iter();
        // The code of a script is not searched for expressions.
        let inputs = inputs.filter(|entry| !(call.is("js") && entry.key == "code"));
        for (name, span) in inputs.flat_map(|entry| secrets_in(&entry.value)) {
            let mut stored = tenant.secrets.iter().filter(|(known, _)| *known == name).peekable();
            if stored.peek().is_none() {
                report_not_set(&name, span, origin, tenant, found);
            } else if let Some(origin) = origin
                && stored.all(|(_, hosts)| rules.host_matches(hosts, origin) == Some(false))
            {
                found.add(Level::Warning, Code::SECRET_HOST_DENIED, span, || {
                    let host = host(origin);
                    (
                        format!("the secret {name} may not be sent to `{host}`"),
                        format!("set it again with `--host {host}` beside the hosts that `runnel secret list` shows"),
                    )
                });
            }
        }
    }
}

/// Checks the secrets of triggers. Of a list one is enough, because deleting the old secret is how a rotation ends.
fn check_credentials(item: &Item, tenant: &TenantFacts, found: &mut Findings) {
    if let Content::Map(entries) = &item.content {
        return entries.iter().for_each(|entry| check_credentials(&entry.value, tenant, found));
    }
    let secrets = secrets_in(item);
    let is_set = |(name, _): &(String, Span)| tenant.secrets.iter().any(|(known, _)| known == name);
    if let Some((name, span)) = secrets.first().filter(|_| !secrets.iter().any(is_set)) {
        report_not_set(name, *span, None, tenant, found);
    }
}

fn report_not_set(name: &str, span: Span, origin: Option<&str>, tenant: &TenantFacts, found: &mut Findings) {
    found.add(Level::Warning, Code::SECRET_NOT_SET, span, || {
        let flag = origin.map(|origin| format!(" --host {}", host(origin))).unwrap_or_default();
        let help = match did_you_mean(name, tenant.secrets.iter().map(|(known, _)| known.as_str())) {
            Some(close) => format!("did you mean `{close}`? If not, run `runnel secret set {name}{flag}`"),
            None => format!("run `runnel secret set {name}{flag}` for this tenant"),
        };
        (format!("the secret {} is not set", excerpt(name)), help)
    });
}

fn secrets_in(item: &Item) -> Vec<(String, Span)> {
    let mut references = Vec::new();
    Report::default().expressions(item, Syntax::Text, &mut references);
    let secrets = references.into_iter().filter(|reference| reference.target.kind == UseKind::Secret);
    secrets.map(|reference| (reference.target.name.clone(), reference.text_span())).collect()
}

/// Returns the scheme, host and port that a call sends its input to, if the file has them written out.
fn origin(call: &Call) -> Option<&str> {
    let url = match () {
        _ if call.is("http") => call.input("url"),
        _ if call.is("ai") => call.input("base_url"),
        _ if call.is("call.schedule") => get(call.input("request")?, "url"),
        _ => None,
    };
    let url = url?.as_str()?;
    let start = url.find("://")? + "://".len();
    let origin = &url[..url[start..].find(['/', '?', '#']).map_or(url.len(), |end| start + end)];
    (!origin.contains(['{', '@'])).then_some(origin)
}

fn host(origin: &str) -> &str {
    origin.split_once("://").map_or(origin, |(_, host)| host)
}
