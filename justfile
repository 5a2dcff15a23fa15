# Daily recipes. `./bootstrap install` puts `just` itself in ~/.cache/runnel/tools/bin.

set positional-arguments

export PATH := env("XDG_CACHE_HOME", home_directory() / ".cache") / "runnel/tools/bin:" + env("PATH")

# List the recipes
default:
    @just --list --unsorted

# Build target/debug/runnel
build:
    cargo build --workspace

# Serve a folder of flows, deploying on save
dev dir="examples": build
    "${CARGO_TARGET_DIR:-target}/debug/runnel" dev "$1"

# Run the runtime's tests, or those whose name contains a word
test *words:
    cargo test --workspace "$@"

# Format all code
fmt:
    tools/lint --format

# Check formats and run every linter
lint:
    tools/lint

# Rebuild the built-in nodes into guests/dist
guests:
    tools/build-guests

# Measure a release build: throughput, parked, timers, loop. RUNNEL_BINARY names another binary to measure
bench *parts:
    cargo bench --workspace --bench bench -- "$@"

# Build the static binary and its archive
dist:
    tools/dist

# Run a flow through the archive, its binary in an empty root, and `cargo install`
check-dist:
    tools/check-dist

# Run all that CI runs
ci:
    .ci/run
