"""Evaluates each argument with Jinja, and prints a JSON list with {"value": ...} or {"error": ...} for each."""

import json
import sys

from jinja2 import Environment, TemplateError


def evaluate(source: str) -> dict[str, object]:
    try:
        value = Environment().compile_expression(source)()
        # Many filters give a generator, which may fail only while it is read.
        return {"value": json.loads(json.dumps(value, default=list))}
    except (
        ArithmeticError,
        LookupError,
        TypeError,
        ValueError,
        TemplateError,
    ) as error:
        return {"error": repr(error)}


print(json.dumps([evaluate(source) for source in sys.argv[1:]]))
