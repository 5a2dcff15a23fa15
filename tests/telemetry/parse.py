"""Reads `metrics` or `spans` from standard input with the official parsers, and prints them as JSON."""

import base64
import json
import sys


def metrics():
    from prometheus_client.parser import text_string_to_metric_families

    for family in text_string_to_metric_families(sys.stdin.read()):
        assert family.type != "unknown" and family.documentation, family.name
        for sample in family.samples:
            yield {"name": sample.name, "labels": sample.labels, "value": sample.value}


def spans():
    from google.protobuf import json_format
    from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
        ExportTraceServiceRequest,
    )

    # OTLP writes ids in hex, where protobuf's JSON has Base64, so they are read as that and written back.
    def as_sent(identifier):
        return base64.b64encode(identifier).decode()

    for line in sys.stdin:
        (resource,) = json_format.Parse(
            line, ExportTraceServiceRequest()
        ).resource_spans
        for span in resource.scope_spans[0].spans:
            yield {
                "trace": as_sent(span.trace_id),
                "id": as_sent(span.span_id),
                "parent": as_sent(span.parent_span_id),
                "name": span.name,
                "start": span.start_time_unix_nano,
                "end": span.end_time_unix_nano,
                "attributes": {it.key: it.value.string_value for it in span.attributes},
                "error": span.status.message
                if span.status.code == span.status.STATUS_CODE_ERROR
                else None,
            }


json.dump(list({"metrics": metrics, "spans": spans}[sys.argv[1]]()), sys.stdout)
