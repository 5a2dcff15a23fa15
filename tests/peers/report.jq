# From the lines that `run bench` prints to a table, a chart, and the ratios that have targets.

def median(figure): map(figure) | sort | .[length / 2 | floor];
def left($width): tostring | . + (" " * ($width - length) // "");
def right($width): tostring | (" " * ($width - length) // "") + .;

(map(select(.workload)) | group_by([.connections, (.workload | rtrimstr("-keyed")), .peer, .workload]) | map(
  .[0] + {
    runs_per_s: median(.runs_per_s) | round,
    p50_ms: median(.p50_ms),
    p99_ms: median(.p99_ms),
    errors: map(.errors) | add
  }
)) as $points
| ($points | map(select(.connections == 64))) as $loaded
| ($loaded | map(.runs_per_s) | max) as $most
| def rate($peer; $workloads): $loaded | map(select(.peer == $peer and IN(.workload; $workloads[])).runs_per_s) | max;
  def target($workload; $name; $other; $goal):
    rate("runnel"; [$workload]) as $own | select($own and ($other // 0) > 0) | ($own / $other) as $ratio
    | ($workload | left(23)) + ($name | left(22)) + ($ratio * 100 | floor / 100 | right(7)) + ($goal | right(8))
      + (if $ratio >= $goal then "  met" else "  missed" end);
  def versus_restate($workload; $goal):
    rate("restate"; if $workload | startswith("echo") then ["echo"] else ["three-step", "three-step-keyed"] end) as $best
    | target($workload; "Restate's best case"; $best; $goal);
  def versus_plain($flow; $setting; $goal): target("\($flow)-\($setting)"; "runnel \($flow)"; rate("runnel"; [$flow]); $goal);
  "product   workload               connections    runs/s    p50 ms    p99 ms  errors",
  ($points[] | (.peer | left(10)) + (.workload | left(23)) + (.connections | right(11))
    + ([.runs_per_s, .p50_ms, .p99_ms] | map(right(10)) | add) + (.errors | right(8))),
  "",
  "product   version    idle MB  after compiling",
  (map(select(.idle_rss_mb)) | group_by(.peer)[]
    | (.[0].peer | left(10)) + (.[0].version | left(10)) + (median(.idle_rss_mb) | right(8))
      + (median(.first_idle_rss_mb) // "" | right(17))),
  "",
  "runs/s at 64 connections",
  ($loaded | sort_by([(.workload | rtrimstr("-keyed")), -.runs_per_s])[]
    | (.workload | left(23)) + (.peer | left(10)) + ("█" * (.runs_per_s * 50 / $most | ceil) // "") + " \(.runs_per_s)"),
  "",
  "runnel                 compared with           ratio  target",
  (("echo", "three-step") as $flow | versus_restate($flow; 10)),
  target("three-step"; "Node-RED"; rate("node-red"; ["three-step"]); 3),
  (("echo", "three-step") as $flow | versus_plain($flow; "idempotent"; 0.8), versus_plain($flow; "tenants"; 0.75)),
  (("echo", "three-step", "upsert") as $flow | versus_restate("\($flow)-sqld"; 2)),
  (("echo", "three-step") as $flow | versus_restate("\($flow)-sqld-10ms"; 1)),
  (map(select(.peer == "runnel" and .idle_rss_mb)) | select(length > 0)
    | [median(.idle_rss_mb), median(.first_idle_rss_mb)] | max
    | ("idle MB" | left(45)) + right(7) + ("< 60" | right(8)) + (if . < 60 then "  met" else "  missed" end))
