// The API's answers, as far as the dashboard reads them. Protobuf's JSON leaves out empty values and quotes 64-bit numbers.

type Children = import("preact").ComponentChildren;
/** Free-form JSON: a payload, a row, a schema. */
type Json = any;

interface Identity {
  name: string;
  roles: string[];
  admin: boolean;
  tenant: string | null;
}
interface Fault {
  code: string;
  message: string;
  detailsJson?: string;
}
interface RunSummary {
  id: string;
  flow: string;
  version: number;
  tag: string;
  status: string;
  sessionId?: string;
  parentId?: string;
  error?: Fault;
  queuedAt: string;
  completedAt?: string;
  durationMs?: string;
}
interface Run extends RunSummary {
  triggerJson?: string;
  outputJson?: string;
  waits?: Wait[];
  nodes?: NodeResult[];
  nodeCount?: number;
}
interface Wait {
  node: string;
  path?: number[];
  kind: string;
  until?: string;
  resumeUrl?: string;
}
interface NodeResult {
  node: string;
  path?: number[];
  attempt: number;
  status: string;
  inputJson?: string;
  outputJson?: string;
  error?: Fault;
  port?: string;
  log?: string;
  startedAt: string;
  endedAt: string;
  durationMs?: number;
  repliesJson?: string;
}
interface Hit {
  execution: RunSummary;
  place?: string;
  excerpt?: string;
}
interface Bucket {
  start: string;
  runs?: string;
  failed?: string;
  p50Ms?: string;
  p95Ms?: string;
}
interface Deployment {
  flow: string;
  version: number;
  status: string;
  tags?: string[];
  createdAt: string;
  createdBy: string;
  snapshotJson: string;
}
interface SnapshotNode {
  id: string;
  after: { node: string | null; port?: string }[];
  work: { call?: { use: string; with: Json }; loop?: { passes: Record<string, Json>; nodes: SnapshotNode[] } };
}
interface Tag {
  flow: string;
  name: string;
  version?: number;
  kind: string;
  locked?: boolean;
  envOverrideJson: string;
  variablesOverrideJson: string;
  split?: { version: number; percent: number; auto?: object };
  updatedAt: string;
}
interface TagChange {
  tag: string;
  action: string;
  fromVersion?: number;
  toVersion?: number;
  performedBy: string;
  percent?: number;
  note?: string;
  createdAt: string;
}
interface Trigger {
  id: string;
  flow: string;
  name: string;
  type: string;
  tag: string;
  enabled?: boolean;
  url?: string;
  configJson: string;
  nextTimes?: string[];
  problem?: Fault;
  lastRefusal?: Fault;
  lastRefusalAt?: string;
}
interface TriggerActivity {
  triggerId: string;
  eventsLastHour?: string;
  estimated?: boolean;
  lastFailure?: RunSummary;
}
interface TriggerTest {
  status: string;
  outputJson?: string;
  error?: Fault;
  reply?: { status: number; bodyJson?: string };
  nodes?: NodeResult[];
}
interface Session {
  id: string;
  flow: string;
  key: string;
  status: string;
  variablesJson: string;
  createdAt: string;
  lastActivityAt: string;
  expiresAt: string;
  executions?: RunSummary[];
  messages?: ChatMessage[];
}
interface NodeType {
  name: string;
  description?: string;
  inputSchemaJson: string;
  outputSchemaJson: string;
  ports?: string[];
  component?: string;
}
interface Secret {
  name: string;
  hosts?: string[];
  updatedAt: string;
}
interface Key {
  name: string;
  roles: string[];
  createdAt: string;
}
interface Tenant {
  name: string;
  status: string;
  database: string;
  purgeAt?: string;
  problem?: string;
  limits: Record<string, string>;
  egressAllow?: string[];
  egressDeny?: string[];
  createdAt: string;
}

/** The Connect methods whose answers are read. */
interface Answers {
  "Deployment/DeploymentGet": Deployment;
  "Deployment/DeploymentList": { deployments?: Deployment[] };
  "Env/EnvList": { env?: Record<string, string> };
  "Execution/ExecutionGet": Run;
  "Execution/ExecutionRetry": RunSummary;
  "Key/KeyCreate": { key: string };
  "Key/KeyList": { keys?: Key[] };
  "Node/NodeList": { nodes?: NodeType[] };
  "Report/ExecutionSearch": { hits?: Hit[]; nextCursor?: string; scanned?: number };
  "Report/ExecutionStats": { buckets: Bucket[] };
  "Report/LinkLabels": { types?: string[]; relations?: string[] };
  "Report/TenantUsage": { used: Record<string, string>; databaseBytes: string };
  "Report/TriggerStats": { triggers?: TriggerActivity[] };
  "Secret/SecretList": { secrets?: Secret[] };
  "Session/SessionGet": Session;
  "Session/SessionList": { sessions?: Session[]; nextCursor?: string };
  "Tag/TagHistory": { history?: TagChange[] };
  "Tag/TagList": { tags?: Tag[] };
  "Tenant/TenantGet": Tenant;
  "Tenant/TenantList": { tenants?: Tenant[] };
  "Trigger/TriggerList": { triggers?: Trigger[] };
  "Trigger/TriggerTest": TriggerTest;
}

interface Approval {
  id: string;
  execution_id: string;
  flow: string;
  node: string;
  role: string | null;
  message: string;
  status: string;
  created_at: string;
  expires_at: string | null;
  decided_by: string | null;
  decided_at: string | null;
  comment: string | null;
}

/** What a view is given: the parts of the URL after its own name, the query, and who is signed in. */
interface ViewProps {
  path: string[];
  query: Record<string, string>;
  me: Identity;
}

interface ChatMessage {
  seq: string;
  direction: string;
  text?: string;
  status: string;
  error?: Fault;
  executionId?: string;
  createdAt: string;
  contentJson?: string;
}
interface Column {
  name: string;
  type: string;
  required: boolean;
  unique: boolean;
  computed?: string;
  default?: Json;
}
interface Table {
  name: string;
  columns: Column[];
  soft_delete?: boolean;
  audit?: boolean;

  updated_at: number;
}
type Row = Record<string, Json> & { _id: string };
/** Who made a change, and when. */
interface Authorship {
  at: number;
  action: string;
  api_key: string | null;
  execution_id: string | null;
}
interface RowChange extends Authorship {
  row_id: string;
  changes: Record<string, { old: Json; new: Json }>;
}
interface DataChange extends Authorship {
  key: string | null;
  details: Json;
}
interface StoreEntry {
  key: string;
  value: Json;
  revision: number;
  expires_at: number | null;
  updated_at: number;
}
interface Link {
  from: { type: string; id: string };
  to: { type: string; id: string };
  relation: string;
  attributes: Json;
}
interface CallAttempt {
  number: number;
  started_at: string;
  latency_ms: number | null;
  response: Json;
  error: Fault | null;
}
interface Call {
  id: string;
  name: string;
  status: string;
  tags: string[];
  due_at: string;
  finished_at: string | null;
  request: Json;
  attempt_count: number;
  attempts?: CallAttempt[];
  row_id?: string;
}
interface Paged<Item> {
  items: Item[];
  next_cursor: string | null;
}
interface PipeEntry {
  id: string;
  flow: string;
  pipe: string;
  table: string;
  execution_id: string;
  status: string;
  row: Json;
  error: Fault;
}
