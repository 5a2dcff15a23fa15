//! Table triggers. Storage starts their runs, in the transaction that changes the row.

use runnel_flow::TableTriggerSpec;
use runnel_types::Fault;
use serde_json::{Value, json};

use crate::trigger::{Sample, SampleContext, TriggerType};

impl TriggerType for TableTriggerSpec {
    /// The input is a new row.
    fn sample_event(&self, input: Option<Value>, context: &SampleContext) -> Result<Sample, Fault> {
        let row = input.unwrap_or_else(|| json!({}));
        Ok(Sample { event: (context.row_event)(&self.table, row, context.now).into(), session: None })
    }
}
