import { rpc } from "../../lib/api.js";
import { parse } from "../../lib/json.js";
import { useLoad } from "../../lib/load.js";

/** Loads the compiled flow of a version or a tag. @param {string} flow @param {string} target */
export function useSnapshot(flow, target) {
  return useLoad(async () => {
    const { snapshotJson: json = "" } = await rpc("Deployment/DeploymentGet", { flow, target });
    return { json, nodes: /** @type {SnapshotNode[]} */ (parse(json).nodes) };
  }, [flow, target]);
}
