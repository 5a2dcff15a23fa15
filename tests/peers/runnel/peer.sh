# shellcheck shell=bash disable=SC2034,SC2154 # variables are shared with ../run
urls=(
  [echo]=http://127.0.0.1:18380/t/default/echo
  [three-step]=http://127.0.0.1:18380/t/default/three-step
  [echo-idempotent]=http://127.0.0.1:18380/t/default/echo
  [three-step-idempotent]=http://127.0.0.1:18380/t/default/three-step
  [echo-tenants]='http://127.0.0.1:18381/t/t{tenant}/echo'
  [three-step-tenants]='http://127.0.0.1:18381/t/t{tenant}/three-step'
  [echo-sqld]=http://127.0.0.1:18382/t/default/echo
  [three-step-sqld]=http://127.0.0.1:18382/t/default/three-step
  [upsert-sqld]=http://127.0.0.1:18382/t/default/upsert
  [echo-sqld-10ms]=http://127.0.0.1:18383/t/default/echo
  [three-step-sqld-10ms]=http://127.0.0.1:18383/t/default/three-step
)
# The workloads of one server follow each other, and those that need more processes come last.
order=(echo echo-idempotent three-step three-step-idempotent {echo,three-step,upsert}-sqld {echo,three-step}-sqld-10ms
  {echo,three-step}-tenants)
warm_up_s=1 # nothing is compiled at run time
root=$here/../..
binary=$(realpath -m "${RUNNEL_BINARY:-${CARGO_TARGET_DIR:-$root/target}/release/runnel}")
key=$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM

version() { "$binary" --version | cut -d ' ' -f 2; }
fetch() { "$root/tools/sqld" >/dev/null; }

# cli PORT ARGUMENT...
cli() { RUNNEL_URL=http://127.0.0.1:$1 RUNNEL_KEY=$key "$binary" "${@:2}"; }

# serve PORT [FLAG...]: starts a server with the flows. All other settings are the defaults.
serve() {
  spawn "server-$1" RUNNEL_ADMIN_KEY="$key" RUNNEL_CACHE_DIR="$data/cache" \
    "$binary" serve --data "data-$1" --listen "127.0.0.1:$1" "${@:2}"
  mkdir -p "$data/flows"
  cp "$root"/examples/{echo,three-step}.flow.yaml "$root/tests/bench/upsert.flow.yaml" "$data/flows"
  retry cli "$1" deploy --no-test "$data/flows"
}

start() { serve 18380; }

# The first start compiles the components, and the second finds them in the cache.
restart() {
  kill "${groups[0]}"
  wait "${groups[0]}"
  groups=()
  start
}

# prepare WORKLOAD: starts what it needs, unless that runs already.
prepare() {
  local port=${urls[$1]#http://127.0.0.1:} tenant on_sqld=(--tenant-dbs sqld --sqld-admin-url http://127.0.0.1:18391)
  port=${port%%/*}
  [[ ! -d $data/data-$port ]] || return 0
  if [[ $1 == *-sqld* && ! -f $data/sqld.log ]]; then
    spawn sqld "$("$root/tools/sqld")" --no-welcome --enable-namespaces \
      --http-listen-addr 127.0.0.1:18390 --admin-listen-addr 127.0.0.1:18391
    retry http http://127.0.0.1:18390/health
  fi
  case $1 in
    *-sqld) serve "$port" "${on_sqld[@]}" --sqld-url http://127.0.0.1:18390 ;;
    *-sqld-10ms)
      spawn delay node "$src/delay.js" 18392 18390 10
      retry http http://127.0.0.1:18392/health
      serve "$port" "${on_sqld[@]}" --sqld-url http://127.0.0.1:18392
      ;;
    *-tenants)
      serve "$port"
      for tenant in t{0..99}; do
        cli "$port" tenant create "$tenant"
        cli "$port" tenant limits "$tenant" max_executions_per_hour=0
        cli "$port" deploy --no-test --tenant "$tenant" "$data/flows"
      done >"$data/tenants.log" 2>&1
      ;;
  esac
}
