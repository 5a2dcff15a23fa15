# shellcheck shell=bash
# What bootstrap and tools/lint share. Source it from the repository's root.

# A Python virtual environment with the tools of requirements.txt.
tools_home=${XDG_CACHE_HOME:-$HOME/.cache}/runnel/tools
export PATH=$tools_home/bin:$PATH

has() { command -v "$1" >/dev/null; }

step() { printf '\n==> %s\n' "$*"; }

fail() {
  echo "error: $*" >&2
  exit 1
}

# cargo_in WORKSPACE ARGS...: the guests' workspaces build in one folder with the nodes that the tests make, since
# all of them depend on the same crates.
cargo_in() {
  local target=${CARGO_TARGET_DIR:-$PWD/target}
  [[ $1 == . ]] || target+=/tmp/guests
  (cd "$1" && CARGO_TARGET_DIR=$target cargo "${@:2}")
}

# Our own files that match a test of `find`, leaving out what is built or downloaded.
our_files() {
  find . \( -name target -o -name node_modules -o -name .git -o -name .venv \) -prune -o -type f "$@" -print | sort
}

# The folders that hold a file of this name.
folders_with() {
  our_files -name "$1" | sed 's|/[^/]*$||' | sort
}
