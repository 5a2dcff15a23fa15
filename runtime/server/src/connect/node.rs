//! `NodeService`.

use runnel_host::Result;
use runnel_storage::components;

use super::{Api, Call, each};
use crate::proto::*;

impl NodeService for Api {
    methods! {
        node_list(NodeListRequest),
        component_missing(ComponentMissingRequest),
        component_upload(ComponentUploadRequest),
    }
}

async fn node_list(call: Call, _: NodeListRequest) -> Result<NodeListResponse> {
    let mut nodes = each(runnel_sandbox::builtin_node_types().to_vec(), |node| message(node, None));
    for (digest, custom) in call.tenant().await?.read(components::list).await? {
        nodes.extend(each(custom, |node| message(node, Some(&digest))));
    }
    Ok(NodeListResponse { nodes })
}

async fn component_missing(call: Call, request: ComponentMissingRequest) -> Result<ComponentMissingResponse> {
    let find = move |tx: &mut _| {
        let mut digests = Vec::new();
        for digest in request.digests {
            if components::node_types(tx, &digest)?.is_none() {
                digests.push(digest);
            }
        }
        Ok(ComponentMissingResponse { digests })
    };
    call.tenant().await?.read(find).await
}

async fn component_upload(call: Call, request: ComponentUploadRequest) -> Result<ComponentUploadResponse> {
    let info = call.tenant().await?.upload_component(request.content.into()).await?;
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
