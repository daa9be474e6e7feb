"""MLflow's traces: OpenTelemetry spans whose every attribute is encoded as JSON."""

from bpop.traces.readers.common import dig, word
from bpop.traces.readers.dialects import otel
from bpop.traces.readers.payloads import unquoted
from bpop.traces.readers.vocabulary import Node, Span


def span(node: Node) -> Span | None:
    if dig(node, "attributes", "mlflow.spanType") is None:
        return None
    attributes = {key: unquoted(value) for key, value in node["attributes"].items()}
    if found := otel.span(node | {"attributes": attributes}):
        found.kind = word(attributes["mlflow.spanType"])
        found.input = attributes.get("mlflow.spanInputs")
        found.output = attributes.get("mlflow.spanOutputs")
    return found
