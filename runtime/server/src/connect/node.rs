//! Converts the messages of `NodeService` to calls of the host, and back.

use runnel_host::Result;
use runnel_host::api::components;

use super::{Api, MethodContext, each};
use crate::proto::*;

impl NodeService for Api {
    methods! {
        node_list(NodeListRequest),
        component_missing(ComponentMissingRequest),
        component_upload(ComponentUploadRequest),
    }
}

async fn node_list(context: MethodContext, _: NodeListRequest) -> Result<NodeListResponse> {
    let nodes = each(components::node_types(&context.access).await?, |(node, digest)| message(node, digest.as_deref()));
    Ok(NodeListResponse { nodes })
}

async fn component_missing(
    context: MethodContext,
    request: ComponentMissingRequest,
) -> Result<ComponentMissingResponse> {
    Ok(ComponentMissingResponse { digests: components::missing(&context.access, request.digests).await? })
}

async fn component_upload(context: MethodContext, request: ComponentUploadRequest) -> Result<ComponentUploadResponse> {
    let info = components::upload(&context.access, request.content.into()).await?;
    let nodes = each(info.node_types, |node| message(node, Some(&info.digest)));
    Ok(ComponentUploadResponse { digest: info.digest, nodes })
}

fn message(node: runnel_flow::NodeType, component: Option<&str>) -> NodeType {
    NodeType {
        name: node.name,
        description: node.description,
        input_schema_json: node.input_schema.to_string(),
        output_schema_json: node.output_schema.to_string(),
        ports: node.ports,
        component: component.map(str::to_owned),
    }
}
