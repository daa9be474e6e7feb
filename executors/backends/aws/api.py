"""The registry of any AWS operations, read from botocore's own models.

An action is named `ec2:CreateVpc`, `ec2.create_vpc` or, if one alone of the services in `SEARCHED`
has it, `CreateVpc`.
"""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import botocore.session
from botocore import xform_name
from botocore.exceptions import DataNotFoundError
from botocore.model import OperationModel, ServiceModel, Shape

from bpop.errors import InputError
from executors.backends.aws.resources import identifiers, waiter_of
from executors.backends.registry import Registry, Tool

SEARCHED = ("ec2", "elbv2", "rds", "s3", "iam")
# Besides those that botocore itself would retry.
BUSY_CODES = ("Throttling*", "*Throttled*", "TooManyRequests*", "ServiceUnavailable", "Unavailable")

_READS = re.compile(r"(Batch)?(Describe|Get|List)[A-Z]|(Head|Search|Lookup)[A-Z]|(Query|Scan)$")
_TOKEN_NAME = re.compile(r"(client|clientrequest|idempotency)token", re.IGNORECASE)
_JSON_TYPES = {
    **dict.fromkeys(("string", "timestamp", "blob"), "string"),
    **dict.fromkeys(("integer", "long"), "integer"),
    **dict.fromkeys(("float", "double"), "number"),
    **dict.fromkeys(("structure", "map"), "object"),
    "boolean": "boolean",
    "list": "array",
}
# A model pays for a schema by the token, and that of RunInstances has hundreds of leaves.
_SCHEMA_DEPTH, _LONGEST_ENUM = 3, 20

_session = cache(botocore.session.get_session)


def aws_registry(names: Iterable[str]) -> Registry:
    tools = {}
    for name in names:
        tools[name] = _describe(name)
        if wait := tools[name].wait:
            tools[wait.tool] = _describe(wait.tool)
    return Registry(tools, BUSY_CODES)


@cache
def operation_of(name: str) -> OperationModel:
    *prefix, written = re.split(r"[:.]", name, maxsplit=1)
    services = [s for s in prefix or SEARCHED if s in _services()]
    found = [
        (service, operation)
        for service in services
        for operation in _model(service).operation_names
        if written in (operation, xform_name(operation))
    ]
    if not found:
        raise InputError(f"unknown action {name!r}; on AWS, write one as in ec2:CreateVpc")
    if len(found) > 1:
        choices = " or ".join(map(":".join, found))
        raise InputError(f"several AWS services have {name}; name the plan's tool {choices}")
    service, operation = found[0]
    return _model(service).operation_model(operation)


def paging_parameters(operation: OperationModel) -> set[str]:
    """The parameters by which a caller asks for one page. Empty if `operation` has no pages."""
    config = _data(operation, "paginators-1", "pagination").get(operation.name, {})
    tokens = config.get("input_token", [])
    return {*([tokens] if isinstance(tokens, str) else tokens), config.get("limit_key")} - {None}


def _describe(name: str) -> Tool:
    operation = operation_of(name)
    if operation.has_event_stream_input or operation.has_event_stream_output:
        raise InputError(f"{name} is a stream of events, which a plan cannot carry")
    service, shape = operation.service_model.service_name, operation.input_shape
    read_only = bool(_READS.match(operation.name))
    return Tool(
        service=service,
        description=_first_sentence(operation.documentation) or f"{service} {operation.name}",
        required=tuple(shape.required_members) if shape else (),
        accepted=tuple(shape.members) if shape else (),
        token=_token_parameter(shape, read_only) if shape else None,
        read_only=read_only,
        creates=next(iter(identifiers(operation)), None),
        wait=None if read_only else waiter_of(operation, _data(operation, "waiters-2", "waiters")),
        schema=_schema(shape) if shape else None,
    )


def _token_parameter(shape: Shape, read_only: bool) -> str | None:
    for name, member in shape.members.items():
        # Some models say so only in their documentation.
        named = _TOKEN_NAME.fullmatch(name) and "idempoten" in member.documentation.lower()
        if member.metadata.get("idempotencyToken") or (named and not read_only):
            return str(name)
    return None


def _schema(shape: Shape, depth: int = 0) -> dict[str, Any]:
    if getattr(shape, "is_document_type", False) or shape.type_name not in _JSON_TYPES:
        return {}
    schema: dict[str, Any] = {"type": _JSON_TYPES[shape.type_name]}
    if shape.type_name == "list":
        schema["items"] = _schema(shape.member, depth)
    elif shape.type_name == "structure" and depth < _SCHEMA_DEPTH:
        members = shape.members.items()
        schema["properties"] = {name: _schema(member, depth + 1) for name, member in members}
        schema["required"] = shape.required_members
    elif 0 < len(getattr(shape, "enum", ())) <= _LONGEST_ENUM:
        schema["enum"] = shape.enum
    return schema


def _first_sentence(html: str) -> str:
    text = re.sub(r"<(note|important)>.*?</\1>|<[^>]+>", "", html, flags=re.DOTALL).strip()
    return re.split(r"(?<=\.)\s", text, maxsplit=1)[0]


def _data(operation: OperationModel, kind: str, key: str) -> dict[str, Any]:
    loader = _session().get_component("data_loader")
    try:
        return dict(loader.load_service_model(operation.service_model.service_name, kind)[key])
    except DataNotFoundError:
        return {}


@cache
def _services() -> frozenset[str]:
    return frozenset(_session().get_available_services())


@cache
def _model(service: str) -> ServiceModel:
    return _session().get_service_model(service)
