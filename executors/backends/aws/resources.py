"""What an AWS operation makes, and how to wait for it.

botocore knows how to wait, but not which waiter follows which operation. The names tell:
`CreateNatGateway` is followed by `NatGatewayAvailable`, which polls `DescribeNatGateways` with the
`NatGatewayId` in the result. Where the names leave a poll with no id, there is no wait.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from botocore.model import OperationModel, Shape
from botocore.waiter import AcceptorConfig

from bpop.plan.bindings import Array, Each, Inputs, Item, Output, Source, resolve
from executors.backends.registry import CallError

NOT_FOUND = re.compile(r"NotFound|NoSuch|NonExistent|DoesNotExist|^404$")

_MAKING = ("Create", "Run", "Allocate", "Register", "Copy", "Import", "Request", "Publish")
_READY = ("Available", "Active", "CreateComplete", "InService", "Running", "Completed", "Deployed")
_GONE = ("Deleted", "DeleteComplete", "NotExists")
# For each verb, how the names of its waiters end. The first that exists is taken.
_AWAITED = {
    "Create": (*_READY, "Created", "Exists"),
    "Copy": _READY,
    "Run": ("Running",),
    "Start": ("Running", "InService", "Available"),
    "Stop": ("Stopped",),
    "Attach": ("InUse",),
    "Detach": ("Available",),
    "Update": ("UpdateComplete", "Updated"),
    "Terminate": ("Terminated",),
    "Delete": _GONE,
}
_NEVER_AWAITED = ("Object",)  # S3 reads show every write at once
_PART_OF = {"FunctionCode": "Function", "FunctionConfiguration": "Function"}
_WORD = re.compile(r"[A-Z]+(?![a-z])\d*|[A-Z][a-z0-9]*")
_ID_ENDINGS = ("id", "identifier", "arn", "url", "", "name")  # the best first


@dataclass(frozen=True)
class Acceptors:
    """One of botocore's waiters, polled by the engine so that its limits and journal apply."""

    name: str
    tool: str
    inputs: Inputs
    scope: tuple[str, ...]  # parameters that the poll shares with the call, if that had them
    acceptors: tuple[AcceptorConfig, ...]

    def request(self, params: dict[str, Any], result: Any) -> dict[str, Any]:
        known = {"params": params, "result": result}
        shared = {name: params[name] for name in self.scope if name in params}
        return shared | {name: resolve(source, known, {}) for name, source in self.inputs.items()}

    def pending(self, request: dict[str, Any], reply: Any) -> str | None:
        failed = isinstance(reply, CallError)
        missing = failed and NOT_FOUND.search(reply.code)
        status = 404 if missing else 400 if failed else 200
        body = {"Error": {"Code": reply.code}} if failed else reply
        response = {**body, "ResponseMetadata": {"HTTPStatusCode": status}}
        for acceptor in self.acceptors:
            if acceptor.matcher_func(response):
                if acceptor.state == "failure":
                    raise CallError("NotReady", f"{self.name} failed. {acceptor.explanation}")
                return None if acceptor.state == "success" else f"{self.name} does not hold yet"
        if missing and self.name.endswith((*_GONE, "Terminated")):
            return None
        if failed and not missing:
            raise reply
        return f"{self.name} does not hold yet"


class _Field(NamedTuple):
    """A text in a call's result or parameters, and the structure that holds it there."""

    name: str
    holder: str
    source: Source
    many: bool


def identifiers(operation: OperationModel) -> list[Source]:
    """The ids and names of what `operation` makes, the best first."""
    verb, noun = _words(operation)
    if verb not in _MAKING:
        return []
    asked, given = list(_fields(operation, "params")), list(_fields(operation, "result"))
    # S3 leaves a new bucket's ARN out of most replies, so the name that was asked for comes first.
    chosen = [field for field in asked if _key(field.name) == _key(noun)]
    for ending in _ID_ENDINGS:
        chosen += [f for f in (*given, *asked) if _identifies(f.name, f.holder, noun, ending)]
    ids = [field for field in given if not field.holder and field.name.endswith("Id")]
    return [field.source for field in chosen or (ids if len(ids) == 1 else [])]


def waiter_of(operation: OperationModel, waiters: Mapping[str, Any]) -> Acceptors | None:
    """The wait after `operation`, from among its service's `waiters`."""
    verb, noun = _words(operation)
    stems = () if noun in _NEVER_AWAITED else (noun, noun.removesuffix("s"), f"{noun}s")
    for name in (stem + ending for ending in _AWAITED.get(verb, ()) for stem in stems):
        if name not in waiters:
            continue
        service = operation.service_model
        poll = service.operation_model(waiters[name]["operation"])
        if aim := _poll_inputs(operation, poll.input_shape, noun):
            acceptors = tuple(map(AcceptorConfig, waiters[name]["acceptors"]))
            return Acceptors(name, f"{service.service_name}:{poll.name}", *aim, acceptors)
    return None


def _poll_inputs(
    call: OperationModel, poll: Shape, noun: str
) -> tuple[Inputs, tuple[str, ...]] | None:
    """The inputs and the scope that aim `poll` at just what `call` touched, if any do."""
    fields = [*_fields(call, "params"), *_fields(call, "result")]

    def source_of(name: str) -> Source | None:
        wants_list = poll.members[name].type_name == "list"
        for field in fields:
            named = _key(name) in (_key(field.name), _key(field.holder) + _key(field.name))
            own = _key(name).startswith(_key(field.holder))
            if named and (own or _identifies(field.name, field.holder, noun, *_ID_ENDINGS)):
                if field.many == wants_list:
                    return field.source
                if wants_list:
                    return Array(items=(field.source,))
        return None

    if required := poll.required_members:
        inputs = {name: source for name in required if (source := source_of(name))}
        scalars = (n for n, s in poll.members.items() if s.type_name in ("string", "integer"))
        scope = tuple(name for name in scalars if name in call.input_shape.members)
        return (inputs, scope) if len(inputs) == len(required) else None
    for ending, name in product(_ID_ENDINGS, poll.members):
        if _identifies(name, "", noun, ending) and (source := source_of(name)):
            return {name: source}, ()
    return None


def _fields(operation: OperationModel, side: str) -> Iterator[_Field]:
    """The texts in the required "params", or in the top two levels of the "result"."""
    shape = operation.input_shape if side == "params" else operation.output_shape
    plural = _words(operation)[1].endswith("s")
    for name, member in shape.members.items() if shape else ():
        if side == "params" and name not in shape.required_members:
            continue
        listed = member.type_name == "list"
        inner, top = member.member if listed else member, Output(action=side, path=(name,))
        if inner.type_name == "string":
            yield _Field(name, "", top, listed)
        elif inner.type_name == "structure" and side == "result":
            for leaf in (n for n, s in inner.members.items() if s.type_name == "string"):
                if listed and plural:
                    yield _Field(leaf, name, Each(over=top, make=Item(path=(leaf,))), True)
                else:
                    path = (name, 0, leaf) if listed else (name, leaf)
                    yield _Field(leaf, name, Output(action=side, path=path), False)


def _identifies(name: str, holder: str, noun: str, *endings: str) -> bool:
    """Whether `name` is the noun's own id: `GroupId` for a SecurityGroup, or `Arn` in a `Role`."""
    words = _WORD.findall(noun)
    tails = ["".join(words[start:]) for start in range(len(words))]
    tails += map(_key, list(tails))
    if not holder or _key(holder).startswith(tuple(tails)):
        tails.append("")
    return _key(name) in {_key(tail + ending) for tail in tails for ending in endings}


def _words(operation: OperationModel) -> tuple[str, str]:
    """The verb, and the thing that it acts on."""
    verb, *rest = _WORD.findall(operation.name)
    noun = "".join(rest)
    return verb, _PART_OF.get(noun, noun)


def _key(name: str) -> str:
    return name.lower().removesuffix("s")
