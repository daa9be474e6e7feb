"""An MCP server written from the specification with no SDK, so that it starts at once.

python mcp_by_hand.py NAME [TRAIT...]

It knows the old revisions, or with `new` only 2026-07-28, or with `both` both. An old one declines
a probe, unless it `dies`, `lingers` for one more line, is `deaf`, or `declines-and-dies`. Other
traits are `no-tools`, `marks` (it has a `start_task` of its own), and `gated`: it reads nothing
until there is a file NAME.go.
With `http`, it serves on the port in the file NAME.port, or picks one and writes it there.
"""

import json
import os
import sys
import time
from pathlib import Path

NAME, *TRAITS = sys.argv[1:] or [""]  # pytest imports this too
META = "io.modelcontextprotocol/"
INFO = {"name": NAME, "version": "1", "title": "By hand"}
ABOUT = {
    "capabilities": {"prompts": {}, "resources": {"subscribe": True}, "logging": {}}
    | ({} if "no-tools" in TRAITS else {"tools": {"listChanged": True}}),
    "instructions": f"Ask {NAME} first.",
}
PICTURE = {"type": "image", "data": "QUJD" * 50_000, "mimeType": "image/png"}
READS = ["heard", "variable", "numbers", "roots", "picture", "document"]
tools = [*READS, "echo", "wait", "release", "sign_in", "log_in", "crash", f"only_{NAME}"]
tools += ["start_task"] * ("marks" in TRAITS)
heard, waiting, asked = [], {}, {}


def send(message):
    print(json.dumps({"jsonrpc": "2.0"} | message), flush=True)


def refusal(code, text, **more):
    return {"error": {"code": code, "message": text, **more}}


def said(value, **more):
    return {"content": [{"type": "text", "text": json.dumps(value)}], **more}


def listed(name, is_new):
    tool = {"name": name, "inputSchema": {"type": "object"}, "x-unknown": None}
    if name == "numbers":
        wrapped = {"type": "object", "properties": {"result": {"type": "array"}}}
        tool["outputSchema"] = {"type": "array"} if is_new else wrapped
    return tool | ({"annotations": {"readOnlyHint": True}} if name in READS else {})


def call(key, params, is_new):
    """A result, a refusal, or None if the reply comes later."""
    arguments, meta = params.get("arguments", {}), params.get("_meta", {})
    match params["name"]:
        case name if name not in tools:
            return refusal(-32602, f"Unknown tool: {name}")
        case "heard":
            return said({"messages": heard, "pid": os.getpid()})
        case "variable":
            return said([os.environ.get(arguments["name"])])
        case "numbers":
            return said([1, 2], structuredContent=[1, 2] if is_new else {"result": [1, 2]})
        case "roots" if not is_new:
            asked[len(asked)] = key
            return send({"id": len(asked) - 1, "method": "roots/list"})
        case "roots" if params.get("requestState") == "asked":
            return said(params["inputResponses"]["where"])
        case "roots":
            question = {"where": {"method": "roots/list"}}
            return {
                "resultType": "input_required",
                "inputRequests": question,
                "requestState": "asked",
            }
        case "picture":
            return {"content": [PICTURE]}
        case "document":
            return {"content": [{"type": "text", "text": "A line.\n" * 14_000}]}
        case "wait":
            waiting[key] = True
            return send({"method": "notifications/message", "params": {"data": "waiting"}})
        case "release":
            for one in waiting:
                send({"id": one, "result": said("released")})
            return said(len(waiting))
        case "sign_in":
            return refusal(-32042, "Sign in", data={"elicitations": [{"url": "https://a.test"}]})
        case "log_in":
            tools.append("private")
            send({"method": "notifications/tools/list_changed"})
        case "crash":
            os._exit(1)
    link = {"type": "resource_link", "uri": f"made://{NAME}", "name": "made"}
    return {"content": [*said(arguments)["content"], link], "_meta": {"by": NAME, "got": meta}}


def answer(key, method, params):
    is_new = f"{META}protocolVersion" in params.get("_meta", {})
    if method == "server/discover" and not {"new", "both"} & {*TRAITS}:
        if "declines-and-dies" in TRAITS:
            send({"id": key} | refusal(-32601, "Method not found"))
        if "lingers" in TRAITS:
            sys.stdin.readline()
        if {"dies", "declines-and-dies", "lingers"} & {*TRAITS}:
            sys.exit("unexpected first message")
        return None if "deaf" in TRAITS else refusal(-32601, "Method not found")
    if "new" in TRAITS and not is_new:
        return refusal(-32022, "Unsupported version", data={"supported": ["2026-07-28"]})
    if method != "initialize" and not is_new and not is_ready():
        return refusal(-32600, "Not initialized")
    if is_new and not {"new", "both"} & {*TRAITS}:
        return refusal(-32600, "Unknown envelope")
    match method, params:
        case "initialize", _:
            return ABOUT | {"protocolVersion": params["protocolVersion"], "serverInfo": INFO}
        case "server/discover", _:
            return ABOUT | {
                "supportedVersions": ["2026-07-28"],
                "_meta": {f"{META}serverInfo": INFO},
            }
        case "tools/list", {"cursor": "second"}:
            return {"tools": [listed(name, is_new) for name in tools[3:]]}
        case "tools/list", _ if "no-tools" not in TRAITS:
            return {"tools": [listed(name, is_new) for name in tools[:3]], "nextCursor": "second"}
        case "tools/call", _:
            return call(key, params, is_new)
        case "prompts/list", _:
            return {"prompts": [{"name": "greet"}, {"name": f"only_{NAME}"}]}
        case ("prompts/get", {"name": name}) | ("completion/complete", {"ref": {"name": name}}):
            return {"description": f"{name} of {NAME}", "messages": []}
        case "resources/list", _:
            return {"resources": [{"uri": f"note://{NAME}", "name": NAME}]}
        case "resources/templates/list", _:
            return {"resourceTemplates": [{"uriTemplate": f"row://{NAME}/{{id}}", "name": "row"}]}
        case "resources/read", {"uri": uri} if NAME in uri:
            return {"contents": [{"uri": uri, "text": f"from {NAME}"}]}
        case "resources/read", _:
            return refusal(-32002, "Resource not found")
        case "logging/setLevel" | "ping", _ if not is_new:
            return {}
        case "vendor/extra", _:
            return {"got": params}
    return refusal(-32601, "Method not found")


def is_ready():
    return any(one.get("method") == "notifications/initialized" for one in heard)


def reply_to(message):
    heard.append(message)
    if "method" not in message:
        return {"id": asked[message["id"]], "result": said(message.get("result"))}
    params = message.get("params", {})
    if "id" not in message:
        waiting.pop(params.get("requestId"), None)
    elif (result := answer(message["id"], message["method"], params)) is not None:
        if "error" in result:
            return {"id": message["id"]} | result
        is_new = f"{META}protocolVersion" in params.get("_meta", {})
        extra = {"resultType": "complete", "ttlMs": 0, "cacheScope": "private"} if is_new else {}
        return {"id": message["id"], "result": extra | result}
    return None


def serve_http():
    """Like the specification's own example, it answers 400 to a session that it does not know."""
    from http.server import BaseHTTPRequestHandler, HTTPServer

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["content-length"])))
            session, status = str(os.getpid()), 200
            is_opening = message.get("method") == "initialize"
            if not is_opening and self.headers["mcp-session-id"] != session:
                status, reply = 400, {"id": None} | refusal(-32000, "No valid session ID provided")
            elif not is_opening and not self.headers["mcp-protocol-version"]:
                status, reply = 500, None
            elif (reply := reply_to(message)) is None:
                status = 202
            body = json.dumps({"jsonrpc": "2.0"} | reply).encode() if reply else b""
            self.send_response(status)
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(body)))
            self.send_header("mcp-session-id", session)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    file = Path(f"{NAME}.port")
    server = HTTPServer(("127.0.0.1", int(file.read_text()) if file.exists() else 0), Handler)
    file.write_text(str(server.server_port))
    print("listening", flush=True)
    server.serve_forever()


if __name__ == "__main__":
    if "http" in TRAITS:
        serve_http()
    while "gated" in TRAITS and not Path(f"{NAME}.go").exists():
        time.sleep(0.01)
    print("A banner, which is no message", flush=True)
    for line in sys.stdin:
        if reply := reply_to(json.loads(line)):
            send(reply)
