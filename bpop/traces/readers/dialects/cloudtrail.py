"""AWS CloudTrail's records, as the rows of an event log. They name no run, so the user must."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from bpop.errors import InputError
from bpop.plan.values import decoded
from bpop.traces.readers.common import dig, field_of
from bpop.traces.readers.vocabulary import (
    Node,
)


def record_in(node: Any) -> Node | None:
    """A record as it is delivered, looked up, or sent to EventBridge."""
    for record in (node, decoded(dig(node, "CloudTrailEvent")), dig(node, "detail")):
        if isinstance(record, dict) and {"eventName", "eventSource", "eventTime"} <= record.keys():
            return record
    return None


def rows(records: list[Node], case: str | None, source: str) -> Iterator[Node]:
    """Each event once. Its `case` is None if it lacks the field that names runs."""
    if not case or all(field_of(record, case) is None for record in records):
        raise InputError(
            f"{source}: these are CloudTrail records, which name no run; pass a field that does, "
            "as in --case userIdentity.principalId or --case userIdentity.accessKeyId"
        )
    services = Counter(name for name, _ in {(str(r["eventName"]), _service(r)) for r in records})
    for record in {str(r.get("eventID") or at): r for at, r in enumerate(records)}.values():
        name = str(record["eventName"])
        yield {
            "case": field_of(record, case),
            "activity": f"{_service(record)}:{name}" if services[name] > 1 else name,
            "time": record["eventTime"],
            "params": record.get("requestParameters"),
            "result": record.get("responseElements"),
            "error": record.get("errorCode"),
            "read_only": record.get("readOnly"),
        }


def _service(record: Node) -> str:
    return str(record["eventSource"]).partition(".")[0]
