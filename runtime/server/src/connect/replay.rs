//! The handlers of `ReplayService`, which replays recorded runs and exports them as tests.

use runnel_host::Result;
use runnel_testing::Candidate;
use runnel_types::{Code, Fault};

use super::{Api, MethodContext, each};
use crate::convert;
use crate::proto::*;

/// How many runs are replayed if the request does not say.
const DEFAULT_RUNS: usize = 100;

impl ReplayService for Api {
    methods! {
        execution_replay(ExecutionReplayRequest),
        execution_export(ExecutionExportRequest),
    }
}

async fn execution_replay(context: MethodContext, request: ExecutionReplayRequest) -> Result<ExecutionReplayResponse> {
    let ExecutionReplayRequest { flow, against, files, components, last, tag } = request;
    let candidate = match (against, files.is_empty()) {
        (Some(tag), true) => Candidate::Tag(tag),
        (None, false) => Candidate::Project(
            each(files, |file| runnel_flow::SourceFile { path: file.path, bytes: file.content }),
            each(components, |component| (component.path, component.digest)),
        ),
        _ => return Err(Fault::new(Code::VALIDATION_ERROR, "give either `against` or `files`")),
    };
    let last = if last == 0 { DEFAULT_RUNS } else { last as usize };
    let replayed = runnel_testing::replay(&context.access, flow, tag, last, candidate).await?;
    let differences = each(replayed.groups, |(first, runs)| ReplayDifference {
        kind: first.kind.as_str().into(),
        node: first.node,
        example: first.detail,
        execution_ids: each(runs, |id| id.to_string()),
    });
    Ok(ExecutionReplayResponse { replayed: replayed.runs as u32, differing: replayed.differing as u32, differences })
}

async fn execution_export(context: MethodContext, request: ExecutionExportRequest) -> Result<ExecutionExportResponse> {
    let export = runnel_testing::export(&context.access, convert::id(convert::RUN, &request.id)?).await?;
    context.memory.keep(export.memory);
    Ok(ExecutionExportResponse { test_json: export.file, notes: export.notes })
}
