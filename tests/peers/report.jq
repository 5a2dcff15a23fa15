# From the lines that `run bench` prints to a table and a chart.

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
| "product   workload          connections    runs/s    p50 ms    p99 ms  errors",
  ($points[] | (.peer | left(10)) + (.workload | left(18)) + (.connections | right(11))
    + ([.runs_per_s, .p50_ms, .p99_ms] | map(right(10)) | add) + (.errors | right(8))),
  "",
  "product   version    idle MB",
  (map(select(.idle_rss_mb)) | group_by(.peer)[]
    | (.[0].peer | left(10)) + (.[0].version | left(10)) + (median(.idle_rss_mb) | right(8))),
  "",
  "runs/s at 64 connections",
  ($loaded | sort_by([(.workload | rtrimstr("-keyed")), -.runs_per_s])[]
    | (.workload | left(18)) + (.peer | left(10)) + ("█" * (.runs_per_s * 50 / $most | ceil) // "") + " \(.runs_per_s)")
