"""What a model is shown of a plan's run, which is bounded however much the plan moved.

Pictures and sounds leave the text. If it is too long, a parameter that repeats an earlier result
names that result instead. If it still is, its longest parts are cut first, each with a mark.
"""

import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from executors.backends.mcp.rpc import Message
from executors.serving.plan_tool import Outcome

MAX_CHARACTERS = 20_000  # of JSON; hosts may show it twice, and some stop at 25,000 tokens
MAX_CALLS = 60
MAX_MEDIA, MAX_MEDIA_CHARACTERS = 5, 4_000_000  # the latest blocks, and their base64 in all

_LONG = 200  # a shorter parameter is shown again
_LEAST = 60  # characters for one part of a value that is cut
_MARK = 40  # characters for saying so
_BASE64 = re.compile(r"[\w+/=\s-]*")
_NOTE = (
    "This reply is shortened where it says so; the calls had their whole values. "
    "Read again with the other tools whatever you need in full, and repeat no write."
)


def tool_reply(value: Any, *, is_error: bool = False, media: Sequence[Message] = ()) -> Message:
    """A reply to `tools/call`."""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    text = text.encode(errors="replace").decode()  # some hosts refuse half a surrogate pair
    result: Message = {"content": [{"type": "text", "text": text}, *media], "isError": is_error}
    if not isinstance(value, str):
        inner = json.loads(text)
        result["structuredContent"] = inner if isinstance(inner, dict) else {"result": inner}
    return {"result": result}


def plan_reply(outcome: Outcome) -> Message:
    media: list[Message] = []
    shown = bounded(outcome, media)
    return tool_reply(shown, is_error=outcome["status"] != "success", media=media)


def bounded(outcome: Outcome, media: list[Message] | None = None) -> Outcome:
    """`outcome` within `MAX_CHARACTERS`. The blocks to show beside it are put in `media`."""
    calls, is_long = outcome.get("calls", []), _size(outcome) > MAX_CHARACTERS
    if is_long:
        calls = _without_repeats(calls)
    if is_long or media is not None:
        calls = _without_media(calls, media)
    shown = outcome | ({"calls": calls} if calls else {})
    if _size(shown) <= MAX_CHARACTERS:
        return shown
    shown["shortened"] = _NOTE
    if len(calls) > MAX_CALLS:
        half = MAX_CALLS // 2
        shown["calls"] = calls[:half] + calls[-half:]
        shown["calls_left_out"] = Counter(
            f"{call['action']}, {'ok' if call['ok'] else 'not ok'}" for call in calls[half:-half]
        )
    # What says how to go on is cut apart, so that the calls leave it room.
    rest = _cut({k: v for k, v in shown.items() if k != "calls"}, MAX_CHARACTERS // 4)
    room = MAX_CHARACTERS - _size(rest | {"calls": []})
    return rest | {"calls": _cut(shown.get("calls", []), room)}


def _without_repeats(calls: list[Message]) -> list[Message]:
    sources: dict[str, str] = {}

    def note(value: Any, action: str) -> None:
        if _size(value) >= _LONG:
            sources.setdefault(json.dumps(value), f"[as returned by {action}]")
            for child in _children(value):
                note(child, action)

    shown = []
    for call in calls:
        params = {k: sources.get(json.dumps(v), v) for k, v in call["params"].items()}
        shown.append(call | {"params": params})
        note(call.get("result"), call["action"])
    return shown


def _without_media(value: Any, media: list[Message] | None) -> Any:
    match value:
        case {"type": "image" | "audio", "data": str(data), "mimeType": str()} | {
            "type": "resource",
            "resource": {"blob": str(data), "uri": str()},
        }:
            where = "attached" if _attach(value, data, media) else "left out"
            if value["type"] == "resource":
                return value | {"resource": value["resource"] | {"blob": f"[{where}]"}}
            return value | {"data": f"[{where}]"}
        case dict():
            return {key: _without_media(child, media) for key, child in value.items()}
        case list():
            return [_without_media(child, media) for child in reversed(value)][::-1]
    return value


def _attach(block: Message, data: str, media: list[Message] | None) -> bool:
    """Blocks come latest first. Masking may have broken one's base64."""
    if media is None or not _BASE64.fullmatch(data):
        return False
    fits = len(media) < MAX_MEDIA and _size([block, *media]) <= MAX_MEDIA_CHARACTERS
    if fits and block not in media:
        media.insert(0, block)
    return block in media


def _cut(value: Any, room: int) -> Any:
    """`value` in about `room` characters. Its parts share them evenly, and short ones stay whole.

    >>> _cut({"id": 7, "text": "a" * 500}, 90)
    {'id': 7, 'text': 'aaaaaaaaaaaaaaaaaaaaaaaaaaaaa[… 471 more characters]'}
    """
    if _size(value) <= room:
        return value
    if not isinstance(value, dict | list):
        text = str(value)
        kept = text[: max(room - _MARK, 0)]
        while kept and _size(kept) > room - _MARK + 2:  # an escape takes several characters
            kept = kept[: len(kept) * 3 // 4]
        return f"{kept}[… {len(text) - len(kept):,} more characters]"
    is_list = isinstance(value, list)
    sizes = {key: _size(child) for key, child in _entries(value)}
    labels = {key: 2 if is_list else _size(key) + 4 for key in sizes}
    least = _LEAST * (4 if is_list else 1)  # a few whole items say more than many stumps
    needs = {key: labels[key] + min(sizes[key], least) for key in sizes}
    room -= 2 if sum(needs.values()) <= room - 2 else _MARK
    keys, spare = [], room
    for key in sizes:
        if (spare := spare - needs[key]) < 0:
            break
        keys.append(key)
    room -= sum(labels[key] for key in keys)
    parts = {}
    for done, key in enumerate(sorted(keys, key=sizes.__getitem__)):
        parts[key] = _cut(value[key], room // (len(keys) - done))
        room -= _size(parts[key])
    mark = f"[… {len(sizes) - len(keys):,} more]" if len(keys) < len(sizes) else None
    if is_list:
        return [parts[key] for key in keys] + ([mark] if mark else [])
    return {key: parts[key] for key in keys} | ({"…": mark} if mark else {})


def _entries(value: dict[str, Any] | list[Any]) -> list[tuple[Any, Any]]:
    return list(value.items() if isinstance(value, dict) else enumerate(value))


def _children(value: Any) -> list[Any]:
    return [child for _, child in _entries(value)] if isinstance(value, dict | list) else []


def _size(value: Any) -> int:
    return len(json.dumps(value, ensure_ascii=False))
