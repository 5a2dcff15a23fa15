//! A flow's `on_failure`.

use serde::{Deserialize, Serialize};

use crate::Edition;
use crate::document::{Item, Report};

/// The flow to run when a run fails.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FailureHandler {
    /// The name of the flow.
    pub flow: String,
    /// The tag whose version runs. With `None` it is the failed run's tag if the flow has that, and else `latest`.
    pub tag: Option<String>,
}

/// Reads a flow's name, or `{flow, tag}`.
pub(crate) fn failure_handler(item: &Item, edition: Edition, report: &mut Report) -> Option<FailureHandler> {
    let (flow, tag) = match item.as_str() {
        Some(_) => (item, None),
        None => {
            let fields = report.fields(item, "`on_failure`", &["flow", "tag"])?;
            (fields.require("flow", report)?, fields.get("tag"))
        }
    };
    let mut name = |item: &Item, what| {
        report.text(item, what).filter(|name| report.check_name(name, item.span, what)).map(str::to_owned)
    };
    let tag = tag.and_then(|tag| name(tag, "a tag")).or_else(|| edition.default_tag());
    Some(FailureHandler { flow: name(flow, "a flow")?, tag })
}
