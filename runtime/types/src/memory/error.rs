//! Why memory was not granted, and how that is told to a run or a caller.

use serde_json::json;

use super::LIMIT;
use crate::{Code, Fault, MIB};

/// Why a reservation could not grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutOfMemory {
    /// The tenant's share is used up at present. A later attempt may succeed.
    ShareUsed {
        /// The size of the whole budget.
        capacity: usize,
    },
    /// The scope alone would hold more than any one may.
    ScopeTooLarge {
        /// The most that one scope may hold.
        limit: usize,
    },
}

impl OutOfMemory {
    /// The fault that fails a run.
    pub fn for_run(self) -> Fault {
        let Self::ScopeTooLarge { limit } = self else { return self.for_request() };
        let message = format!(
            "the run needs more than {} MiB of memory, which is a quarter of the server's --max-memory; lower the \
             `concurrency` of its loops, or pass less data between its nodes",
            limit / MIB
        );
        Fault::new(Code::RUN_MEMORY_LIMIT, message).with_details(json!({ "limit": LIMIT, "max": limit }))
    }

    /// The fault that refuses a request.
    pub fn for_request(self) -> Fault {
        match self {
            Self::ShareUsed { capacity } => {
                let message = "the tenant is using its share of the server's memory; try again shortly, or raise the \
                               server's --max-memory";
                Fault::new(Code::LIMIT_EXCEEDED, message)
                    .with_details(json!({ "limit": LIMIT, "max": capacity, "retry_after_sec": 1 }))
            }
            Self::ScopeTooLarge { limit } => {
                let message = format!(
                    "the request needs more than {} MiB of memory, which is a quarter of the server's --max-memory; \
                     send or ask for less at a time, or raise that flag",
                    limit / MIB
                );
                Fault::new(Code::LIMIT_EXCEEDED, message).with_details(json!({ "limit": LIMIT, "max": limit }))
            }
        }
    }
}
