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

# Write the files that are generated from the code, such as docs/errors.md
generate: build
    UPDATE_GENERATED=1 cargo test --workspace --test codes
    "${CARGO_TARGET_DIR:-target}/debug/runnel" node docs > docs/nodes.md

# Measure a release build; `just bench --help` lists the parts. RUNNEL_BINARY names another binary to measure
bench *parts:
    cargo bench --workspace --bench bench -- "$@"

# Measure Runnel, Restate, Node-RED and n8n side by side
bench-peers seconds="10" rounds="3":
    cargo build --release --workspace --bin runnel
    tests/peers/compare "$1" "$2"

# Simulate crashes, failed commits and lost replies, with a range of seeds
simulate seeds="0..5000":
    SEEDS="$1" cargo test --workspace --test simulation

# Put the real binary under mixed load through kills, full disks, lost commits and damaged working copies
chaos faults="200":
    CHAOS_FAULTS="$1" cargo test --release --workspace --test blackbox chaos:: -- --nocapture

# Start the real binary on what power cuts at seeded moments could have left of its data folder
power-cuts cuts="500":
    POWER_CUTS="$1" cargo test --release --workspace --test blackbox power_cuts:: -- --nocapture

# Fuzz every parser, or the targets named
fuzz seconds="600" *targets:
    tools/fuzz "$@"

# Build the static binary and its archive
dist:
    tools/dist

# Run a flow through the archive, its binary in an empty root, and `cargo install`
check-dist:
    tools/check-dist

# Run all that CI runs
ci:
    .ci/run
