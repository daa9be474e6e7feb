"""The two ways in which revisions of MCP open a session, and how one is put in the other's terms.

Until 2025 a client opens with `initialize`. From 2026-07-28 it says the same in an envelope, in the
`_meta` of every request, and may first probe with `server/discover`. A host and a server that share
a revision need no translation. It is for those that share none, and for BPOP's own requests.
"""

import contextlib
from functools import cache

from executors.backends.mcp.rpc import Message, part

INITIALIZE, DISCOVER = "initialize", "server/discover"
INITIALIZED = {"method": "notifications/initialized"}
OLD = ("2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25")
NEW = "2026-07-28"

VERSION, CLIENT, CAPABILITIES, LOG_LEVEL, SERVER = (
    f"io.modelcontextprotocol/{name}"
    for name in ("protocolVersion", "clientInfo", "clientCapabilities", "logLevel", "serverInfo")
)
_ENVELOPE = (VERSION, CLIENT, CAPABILITIES, LOG_LEVEL)


@cache
def identity() -> Message:
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):
        return {"name": "bpop", "version": metadata.version("bpop")}
    return {"name": "bpop", "version": "0"}


def envelope_of(request: Message) -> Message:
    """Empty for a request of an old revision."""
    meta = part(request, "params", "_meta")
    is_new = VERSION in meta and request["method"] != INITIALIZE
    return {key: meta[key] for key in _ENVELOPE if key in meta} if is_new else {}


def with_envelope(request: Message, envelope: Message) -> Message:
    """`request` with this envelope in place of its own."""
    params = dict(part(request, "params"))
    meta = {k: v for k, v in part(params, "_meta").items() if k not in _ENVELOPE} | envelope
    params.pop("_meta", None)
    return request | {"params": params | ({"_meta": meta} if meta else {})}


def own_initialize(client: Message | None = None) -> Message:
    """It declares no capability, since nobody would answer the server's requests."""
    params = {"protocolVersion": OLD[-1], "capabilities": {}, "clientInfo": client or identity()}
    return {"method": INITIALIZE, "params": params}


def probe_for(request: Message) -> Message:
    """The probe that the sender of `request` would make."""
    envelope = envelope_of(request) or {
        VERSION: NEW,
        CLIENT: part(request, "params", "clientInfo"),
        CAPABILITIES: part(request, "params", "capabilities"),
    }
    return with_envelope({"method": DISCOVER}, envelope)


def is_new_welcome(reply: Message) -> bool:
    """Some servers answer a probe only to say that they know none but old revisions."""
    versions = part(reply, "result").get("supportedVersions")
    return isinstance(versions, list) and any(version not in OLD for version in versions)


def welcome(hello: Message, said: Message, server: Message | None = None) -> Message:
    """A reply to `initialize` or to a probe, with the capabilities and instructions in `said`."""
    result = {key: said[key] for key in ("capabilities", "instructions") if said.get(key)}
    result, server = {"capabilities": {}} | result, server or identity()
    if hello["method"] != INITIALIZE:
        found = result | {"supportedVersions": [NEW], "_meta": {SERVER: server}}
        return completed(hello, {"result": found})
    asked = part(hello, "params").get("protocolVersion")
    version = asked if asked in OLD else OLD[-1]
    return {"result": result | {"protocolVersion": version, "serverInfo": server}}


def completed(request: Message, reply: Message) -> Message:
    """`reply`, with the fields that a request of the new revision needs in its result."""
    if "result" not in reply or not envelope_of(request):
        return reply
    fields: Message = {"resultType": "complete"}
    if request["method"].endswith(("/list", "resources/read", DISCOVER)):
        fields |= {"ttlMs": 0, "cacheScope": "private"}
    return reply | {"result": fields | part(reply, "result")}


def for_old_host(reply: Message) -> Message:
    """Old revisions take only an object as structured content, and only an object's schema."""
    if "result" not in reply:
        return reply
    result = dict(part(reply, "result"))
    if not isinstance(value := result.get("structuredContent", {}), dict):
        result["structuredContent"] = {"result": value}
    if isinstance(result.get("tools"), list):
        result["tools"] = [
            {
                key: value
                for key, value in part(tool).items()
                if key != "outputSchema" or part(value).get("type") == "object"
            }
            for tool in result["tools"]
        ]
    return reply | {"result": result}
