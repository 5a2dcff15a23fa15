"""A node type in Python: `summary` keeps a series of measurements and describes the latest."""

import json
import statistics

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports import node
from wit_world.imports import store, types

NAMESPACE = "series"
# Bounds the stored value, however long the series runs.
WINDOW = 100

INPUT_SCHEMA = {
    "type": "object",
    "properties": {
        "series": {"type": "string", "description": "The name of the series."},
        "value": {"type": "number", "description": "The measurement to add."},
    },
    "required": ["series", "value"],
    "additionalProperties": False,
}
OUTPUT_SCHEMA = {
    "type": "object",
    "properties": {"count": {"type": "integer"}, "median": {"type": "number"}},
}


class Node(exports.Node):
    """What the component exports."""

    def describe(self) -> list[node.NodeType]:
        """List the one node type."""
        summary = node.NodeType(
            name="summary",
            description="Adds a measurement and gives the median of the latest. Needs `allow.store: [series]`.",
            input_schema=json.dumps(INPUT_SCHEMA),
            output_schema=json.dumps(OUTPUT_SCHEMA),
            ports=[],
            ports_from=None,
        )
        return [summary]

    def run(self, invocation: node.Invocation) -> node.Outcome:
        """Run the node."""
        given = json.loads(invocation.input)
        series, value = given.get("series"), given.get("value")
        if not isinstance(series, str) or not isinstance(value, int | float):
            message = "`series` must be text and `value` a number"
            return failed(types.Error("VALIDATION_ERROR", message, None))
        try:
            values = append(series, value)
        except Err as refused:
            return failed(refused.value)
        output = {"count": len(values), "median": statistics.median(values)}
        return node.Outcome_Done(node.Completion(json.dumps(output), None))


def append(series: str, value: float) -> list[float]:
    """Add a value. It fails with `CONFLICT`, which a flow can retry, if another run got there first."""
    entry = store.get(NAMESPACE, series)
    values = [*(json.loads(entry.value) if entry else []), value][-WINDOW:]
    options = store.SetOptions(
        value_type=None,
        ttl_seconds=None,
        if_revision=entry.revision if entry else 0,
        idempotency_key=None,
    )
    store.set(NAMESPACE, series, json.dumps(values), options)
    return values


def failed(error: types.Error) -> node.Outcome:
    """Fail the node."""
    return node.Outcome_Failed(node.Failure(error, None))
