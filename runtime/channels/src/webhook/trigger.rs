//! Webhooks as a trigger type.

use runnel_flow::WebhookSpec;
use runnel_types::Fault;
use serde_json::{Value, json};

use super::{Request, event};
use crate::trigger::{RequiredSecret, Sample, SampleContext, TriggerType, UrlContext};

impl TriggerType for WebhookSpec {
    fn has_route(&self) -> bool {
        true
    }

    fn url(&self, UrlContext { base, tenant, trigger, .. }: &UrlContext<'_>) -> Option<String> {
        Some(match &self.path {
            Some(path) => format!("{base}/t/{tenant}/{path}"),
            None => format!("{base}/t/{trigger}"),
        })
    }

    fn required_secrets(&self) -> Vec<RequiredSecret<'_>> {
        self.verify.iter().map(|verify| RequiredSecret::Verification(&verify.secrets)).collect()
    }

    /// The input is the JSON body of a POST.
    fn sample_event(&self, input: Option<Value>, context: &SampleContext) -> Result<Sample, Fault> {
        let request = Request::json(&input.unwrap_or_else(|| json!({})));
        Ok(Sample { event: event("webhook", &request, context.now, context.max_json_depth)?, session: None })
    }
}
