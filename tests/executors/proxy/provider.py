"""A scripted model behind the three APIs, with the checks that providers make on a history.

It is built from the providers' documentation, and uses nothing of the proxy.

- All: each call must be answered, and each result must have its call.
- OpenAI: a call's id has at most 40 characters, a message has no unknown field, and a response or
  an item that is named by its id must have been stored.
- Gemini: the first call of each reply since the user last spoke needs a thought signature.
- DeepSeek: a reply with calls needs `reasoning_content`.
- Mistral: a call's id is nine letters and digits.
- Anthropic: with thinking enabled, the assistant's turn must begin with a thinking block.
"""

import json
import re
import socket
import threading
from contextlib import contextmanager
from itertools import count

import uvicorn
from starlette.applications import Starlette
from starlette.responses import JSONResponse, StreamingResponse
from starlette.routing import Route

USAGE = 100, 7  # tokens read and written in each turn


class Refusal(Exception):
    pass


def require(condition, message):
    if not condition:
        raise Refusal(message)


def text_in(content):
    return (
        content if isinstance(content, str) else "".join(part.get("text", "") for part in content)
    )


class History:
    def __init__(self):
        self.said, self.calls, self._open = [], [], {}

    def asked(self, key, tool, arguments):
        self.calls.append({"tool": tool, "arguments": arguments})
        self._open[key] = self.calls[-1]

    def answered(self, key, content):
        require(key in self._open, f"no call {key}")
        self._open.pop(key)["result"] = text_in(content)

    def spoke(self, role, content):
        require(not self._open, "a call has no result")
        text = text_in(content or "")
        if role == "user":
            self.said.append(text)
        elif role == "assistant":  # a model can read about calls too
            self.calls += [
                json.loads(own) for own in text.splitlines() if own.startswith('{"tool"')
            ]

    def made(self, tool):
        return [call for call in self.calls if call["tool"] == tool]


class Provider:
    """`think(history)` gives the model's reply: its calls, as (tool, arguments), or its text."""

    def __init__(self, think):
        self.think, self.turns, self.refusals, self.bodies = think, 0, [], []
        self._numbers, self._stored = count(10**8), {}
        ways = {
            "chat/completions": self._chat,
            "responses": self._responses,
            "messages": self._messages,
        }
        self.app = Starlette(
            routes=[
                Route(f"/v1/{p}", self._served(own), methods=["POST"]) for p, own in ways.items()
            ]
        )

    def _served(self, way):
        async def serve(request):
            self.bodies.append(body := await request.json())
            try:
                whole, events = way(body)
            except Refusal as refusal:
                self.refusals.append(str(refusal))
                return JSONResponse({"error": {"message": str(refusal)}}, 400)
            if not body.get("stream"):
                return JSONResponse(whole)
            lines = [
                (f"event: {own['type']}\n" if "type" in own else "")
                + f"data: {json.dumps(own)}\n\n"
                for own in events
            ]
            done = ["data: [DONE]\n\n"] * (way == self._chat)
            return StreamingResponse(iter(["".join(lines + done)]), media_type="text/event-stream")

        return serve

    def _reply(self, history):
        history.spoke("", "")
        self.turns += 1
        reply = self.think(history)
        if isinstance(reply, str):
            return reply, []
        return None, [(str(next(self._numbers)), *call) for call in reply]

    def _chat(self, body):
        history, model, messages = History(), body["model"], body["messages"]
        latest = max(at for at, own in enumerate(messages) if own["role"] == "user")
        for at, message in enumerate(messages):
            if message["role"] == "tool":
                history.answered(message["tool_call_id"], message["content"])
                continue
            history.spoke(message["role"], message.get("content"))
            for place, call in enumerate(message.get("tool_calls") or ()):
                signed = call.get("extra_content", {}).get("google", {}).get("thought_signature")
                if "gemini" in model:
                    require(signed or place or at < latest, "missing a thought_signature")
                elif "deepseek" in model:
                    require(
                        message.get("reasoning_content"), "reasoning_content must be passed back"
                    )
                else:
                    require(not signed and "reasoning_content" not in message, "an unknown field")
                shape = r"[a-zA-Z0-9]{9}" if "mistral" in model else r".{1,40}"
                require(re.fullmatch(shape, call["id"]), "a malformed id")
                history.asked(
                    call["id"], call["function"]["name"], json.loads(call["function"]["arguments"])
                )
        text, calls = self._reply(history)
        signature = (
            {"extra_content": {"google": {"thought_signature": "c2ln"}}}
            if "gemini" in model
            else {}
        )
        listed = [
            {
                "index": at,
                "id": key,
                "type": "function",
                "function": {"name": tool, "arguments": json.dumps(arguments)},
            }
            | signature
            for at, (key, tool, arguments) in enumerate(calls)
        ]
        message = {"role": "assistant", "content": text} | ({"tool_calls": listed} if calls else {})
        message |= {"reasoning_content": "Hmm."} if "deepseek" in model else {}
        head, finish = {"id": "c", "created": 1, "model": model}, "tool_calls" if calls else "stop"
        usage = {
            "prompt_tokens": USAGE[0],
            "completion_tokens": USAGE[1],
            "total_tokens": sum(USAGE),
        }
        chunk = head | {"object": "chat.completion.chunk"}
        events = [
            chunk | {"choices": [{"index": 0, "delta": message, "finish_reason": None}]},
            chunk | {"choices": [{"index": 0, "delta": {}, "finish_reason": finish}]},
            *[chunk | {"choices": [], "usage": usage}] * bool(body.get("stream_options")),
        ]
        choices = [{"index": 0, "message": message, "finish_reason": finish}]
        return head | {"object": "chat.completion", "choices": choices, "usage": usage}, events

    def _responses(self, body):
        history, previous = History(), body.get("previous_response_id")
        require(not previous or previous in self._stored, "previous response not found")
        given = (
            [{"role": "user", "content": body["input"]}]
            if isinstance(body["input"], str)
            else body["input"]
        )
        require(all(own["id"] in self._stored for own in given if own.get("id")), "item not found")
        items = [
            *self._stored.get(previous, []),
            *(
                self._stored[own["id"]] if own.get("type") == "item_reference" else own
                for own in given
            ),
        ]
        for item in items:
            if item.get("type") == "function_call":
                history.asked(item["call_id"], item["name"], json.loads(item["arguments"]))
            elif item.get("type") == "function_call_output":
                history.answered(item["call_id"], item["output"])
            else:
                history.spoke(item["role"], item["content"])
        text, calls = self._reply(history)
        name = f"resp_{next(self._numbers)}"
        part = {"type": "output_text", "text": text, "annotations": []}
        output = [
            {
                "type": "function_call",
                "id": f"fc_{key}",
                "call_id": key,
                "name": tool,
                "arguments": json.dumps(arguments),
            }
            for key, tool, arguments in calls
        ] or [
            {
                "type": "message",
                "id": f"msg_{name}",
                "role": "assistant",
                "status": "completed",
                "content": [part],
            }
        ]
        self._stored |= {name: items + output} | {item["id"]: item for item in output}
        usage = {"input_tokens": USAGE[0], "output_tokens": USAGE[1], "total_tokens": sum(USAGE)}
        usage |= {
            "input_tokens_details": {"cached_tokens": 0},
            "output_tokens_details": {"reasoning_tokens": 0},
        }
        response = {
            "id": name,
            "object": "response",
            "created_at": 1,
            "model": body["model"],
            "status": "completed",
        }
        response |= {
            "output": output,
            "usage": usage,
            "parallel_tool_calls": True,
            "tool_choice": "auto",
            "tools": [],
        }
        events = [
            {
                "type": "response.created",
                "response": response | {"status": "in_progress", "output": []},
            }
        ]
        for at, item in enumerate(output):
            events += [
                {"type": f"response.output_item.{stage}", "output_index": at, "item": item}
                for stage in ("added", "done")
            ]
        events.append({"type": "response.completed", "response": response})
        return response, [own | {"sequence_number": at} for at, own in enumerate(events)]

    def _messages(self, body):
        history, opening = History(), None
        thinks = body.get("thinking", {}).get("type") == "enabled"
        for message in body["messages"]:
            blocks = [] if isinstance(message["content"], str) else message["content"]
            results = [block for block in blocks if block["type"] == "tool_result"]
            for block in results:
                history.answered(block["tool_use_id"], block["content"])
            if not results:
                history.spoke(message["role"], message["content"])
                opening = (
                    None if message["role"] == "user" else opening or blocks or [{"type": "text"}]
                )
            for block in (block for block in blocks if block["type"] == "tool_use"):
                history.asked(block["id"], block["name"], block["input"])
        require(not (thinks and opening) or opening[0]["type"] == "thinking", "expected `thinking`")
        text, calls = self._reply(history)
        content = [{"type": "thinking", "thinking": "Hmm.", "signature": "c2ln"}] * (
            thinks and not opening
        )
        content += [
            {"type": "tool_use", "id": f"toolu_{key}", "name": tool, "input": own}
            for key, tool, own in calls
        ] or [{"type": "text", "text": text}]
        ending = {"stop_reason": "tool_use" if calls else "end_turn", "stop_sequence": None}
        usage = {
            "input_tokens": USAGE[0] - 60,
            "cache_read_input_tokens": 60,
            "output_tokens": USAGE[1],
        }
        head = {"id": "msg_1", "type": "message", "role": "assistant", "model": body["model"]}
        events = [
            {
                "type": "message_start",
                "message": head | {"content": [], "usage": usage | {"output_tokens": 1}},
            }
        ]
        for at, block in enumerate(content):
            is_use = block["type"] == "tool_use"
            events.append(
                {
                    "type": "content_block_start",
                    "index": at,
                    "content_block": block | ({"input": {}} if is_use else {}),
                }
            )
            if is_use:
                delta = {"type": "input_json_delta", "partial_json": json.dumps(block["input"])}
                events.append({"type": "content_block_delta", "index": at, "delta": delta})
            events.append({"type": "content_block_stop", "index": at})
        events += [
            {"type": "message_delta", "delta": ending, "usage": {"output_tokens": USAGE[1]}},
            {"type": "message_stop"},
        ]
        return head | {"content": content, "usage": usage} | ending, events


@contextmanager
def listening(app):
    """Serve `app` on loopback, in a thread. Gives its origin."""
    config = uvicorn.Config(
        app, log_level="critical", server_header=False, date_header=False, ws="none"
    )
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        origin = f"http://127.0.0.1:{listener.getsockname()[1]}"
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        try:
            yield origin
        finally:
            while not server.started and thread.is_alive():
                thread.join(0.01)
            server.should_exit = True
            thread.join()
