# shellcheck shell=bash disable=SC2034,SC2154 # variables are shared with ../run
urls=(
  [echo]=http://127.0.0.1:18380/t/default/echo
  [three-step]=http://127.0.0.1:18380/t/default/three-step
)
binary=$(realpath -m "${RUNNEL_BINARY:-${CARGO_TARGET_DIR:-$here/../../target}/release/runnel}")

version() { "$binary" --version | cut -d ' ' -f 2; }

# All settings are the defaults. Only the compiled components outlast a round.
start() {
  local key=$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM$SRANDOM flow
  spawn server RUNNEL_ADMIN_KEY="$key" RUNNEL_CACHE_DIR="$cache/runnel" "$binary" serve --data data --listen 127.0.0.1:18380
  for flow in "${!urls[@]}"; do
    retry "$binary" deploy --no-test --url http://127.0.0.1:18380 --key "$key" "$here/../../examples/$flow.flow.yaml"
  done
}
