//! Finds the instance that must answer a request, by the table of routes.

use std::cmp::Reverse;

use http::request::Parts;
use percent_encoding::percent_decode_str;
use runnel_control::Instance;
use ulid::Ulid;

use crate::auth::authenticate;
use crate::{App, Route, TenantLookup};

/// The paths of the table of routes, each with the way to find its tenant. The most specific path comes first.
pub(super) struct OwnerRules(Vec<(Vec<Segment>, TenantLookup)>);

/// One segment of a route's path.
enum Segment {
    Literal(String),
    /// A parameter, after a prefix that is usually empty.
    Parameter(String),
    /// Any number of further segments, including none.
    Wildcard,
}

/// What a request needs of its tenant.
enum Target {
    /// The request needs the tenant's database, so this instance acquires the tenant if it has no owner.
    Data(Ulid),
    /// Any instance can change the tenant's record, but at the owner the change takes effect at once.
    Record(Ulid),
    /// This instance does not know what the request names. Another instance may have created it just now.
    Unknown,
    /// The request is about no tenant.
    None,
}

impl OwnerRules {
    pub(super) fn of(table: &[Route]) -> Self {
        let parse = |text: &str| match text.split_once('{') {
            None => Segment::Literal(text.to_owned()),
            Some((_, name)) if name.starts_with('*') => Segment::Wildcard,
            Some((prefix, _)) => Segment::Parameter(prefix.to_owned()),
        };
        let mut rules: Vec<(Vec<_>, _)> =
            table.iter().map(|route| (segments(&route.path).map(parse).collect(), route.tenant)).collect();
        rules.sort_by_key(|(pattern, _)| {
            let literals = pattern.iter().filter(|segment| matches!(segment, Segment::Literal(_))).count();
            (Reverse(literals), matches!(pattern.last(), Some(Segment::Wildcard)))
        });
        Self(rules)
    }

    /// Returns the other instance that must answer, or `None` if this one must. `is_stale` says that what this instance
    /// knows about owners may be out of date.
    pub(super) async fn remote_owner(&self, app: &App, head: &Parts, is_stale: bool) -> Option<Instance> {
        let mut target = self.target(app, head);
        let needs_refresh = match target {
            Target::Data(id) if app.host.control().tenant_by_id(id).is_some_and(|tenant| tenant.is_active()) => {
                is_stale && !app.host.is_open(id)
            }
            Target::None => false,
            _ => true,
        };
        // If the control database cannot be reached, the copy in memory decides.
        if needs_refresh && app.host.refresh().await.is_ok() {
            target = self.target(app, head);
        }
        match target {
            Target::Data(id) => app.host.take_or_find(id).await,
            Target::Record(id) => app.host.holder_of(id),
            Target::Unknown | Target::None => None,
        }
    }

    fn target(&self, app: &App, head: &Parts) -> Target {
        let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
        let found = self.0.iter().find_map(|(pattern, lookup)| Some((*lookup, first_parameter(pattern, &path)?)));
        let Some((lookup, parameter)) = found else { return Target::None };
        let control = app.host.control();
        let by_name = || Some(control.tenant(parameter)?.id);
        let by_trigger = || control.route(parameter.split(':').next()?.parse().ok()?);
        let by_key = || Some(authenticate(app, &head.headers).ok()?.record().ok()?.id);
        let target = match lookup {
            TenantLookup::None => Some(Target::None),
            TenantLookup::DataByKey => by_key().map(Target::Data),
            TenantLookup::DataByName => by_name().map(Target::Data),
            TenantLookup::DataByTrigger => by_trigger().map(Target::Data),
            TenantLookup::DataByResumeToken => app.host.tenant_of_link(parameter).map(Target::Data),
            TenantLookup::RecordByHeader if !head.headers.contains_key("runnel-tenant") => None,
            TenantLookup::RecordByHeader | TenantLookup::RecordByKey => by_key().map(Target::Record),
            TenantLookup::RecordByName => by_name().map(Target::Record),
        };
        target.unwrap_or(Target::Unknown)
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.trim_end_matches('/').split('/').skip(1)
}

/// If the path matches the pattern, returns the value of its first parameter, which is empty if it has none.
fn first_parameter<'a>(pattern: &[Segment], path: &'a str) -> Option<&'a str> {
    let (mut given, mut first) = (segments(path), None);
    for segment in pattern {
        match segment {
            Segment::Literal(text) if given.next()? == text => {}
            Segment::Literal(_) => return None,
            Segment::Parameter(prefix) => first = first.or(Some(given.next()?.strip_prefix(prefix.as_str())?)),
            Segment::Wildcard => return Some(first.unwrap_or_default()),
        }
    }
    given.next().is_none().then(|| first.unwrap_or_default())
}
