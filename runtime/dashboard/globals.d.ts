// Hand-written types that all of the dashboard's modules can use without importing them.

type Children = import("preact").ComponentChildren;
/** Any JSON value, such as a payload, a row or a schema. */
type Json = any;

/** The shell passes each view the URL's path segments after the view's name, its query, and the signed-in identity. */
interface ViewProps {
  path: string[];
  query: Record<string, string>;
  me: Identity;
}

/** A node of a compiled flow, as it appears in the JSON text of `Deployment.snapshotJson`. */
interface SnapshotNode {
  id: string;
  after: { node: string | null; port?: string }[];
  work: { call?: { use: string; with: Json }; loop?: { passes: Record<string, Json>; nodes: SnapshotNode[] } };
}
