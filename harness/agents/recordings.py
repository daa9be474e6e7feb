"""The recorded runs that the experiments learn from."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from bpop.errors import InputError
from bpop.files.text import parse_json, read_text

WHERE = (
    "recorded solo-mode runs on τ² telecom are in the repository sierra-research/tau2-bench, "
    "branch feature/gym, under src/experiments/model_training/results. Set agents.logs to such a "
    "file or a folder of them; `bpop sweep procedures` needs no download"
)
_KEYS = ("task_id", "ticket", "success", "messages")


def read_recordings(source: str | None) -> list[dict[str, Any]]:
    """From τ²'s own result files, or JSON Lines with the keys that those are reduced to."""
    path = Path(source or "").expanduser()
    if not source or not path.exists():
        raise InputError(
            f"agents.logs {f'({source}) does not exist' if source else 'is not set'}: {WHERE}"
        )
    files = sorted(path.glob("*.json*")) if path.is_dir() else [path]
    runs = [run for file in files for run in _read(file)]
    if not runs:
        raise InputError(f"{path} holds no runs: {WHERE}")
    return runs


def _read(file: Path) -> Iterator[dict[str, Any]]:
    if ".jsonl" not in file.suffixes:
        yield from _simulations(parse_json(read_text(file), file), file)
        return
    for run in read_lines(file, _KEYS):
        yield {key: run[key] for key in _KEYS} | {"model": str(run.get("model", "agent"))}


def read_lines(file: Path, keys: Collection[str]) -> Iterator[dict[str, Any]]:
    """The records of a JSON Lines file, each of which must have `keys`."""
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if line.strip():
            run = parse_json(line, place := f"{file}, line {number}")
            if not isinstance(run, dict) or not run.keys() >= set(keys):
                raise InputError(f"{place}: a run needs the keys {', '.join(keys)}")
            yield run


def _simulations(results: Any, file: Path) -> Iterator[dict[str, Any]]:
    try:
        tickets = {task["id"]: task["ticket"] for task in results["tasks"]}
        for run in results["simulations"]:
            yield {
                "task_id": run["task_id"],
                "ticket": tickets[run["task_id"]],
                "success": (run["reward_info"] or {}).get("reward") == 1,
                "messages": list(map(_message, run["messages"])),
                "model": str(results["info"]["agent_info"]["llm"]),
            }
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{file}: not a τ² result file, nor named .jsonl") from None


def _message(message: dict[str, Any]) -> dict[str, Any]:
    """In OpenAI's shape."""
    plain = {"role": message["role"], "content": message["content"]}
    if message["role"] == "tool":
        return plain | {"tool_call_id": message["id"], "error": message["error"]}
    calls = [
        {"id": call["id"], "function": {"name": call["name"], "arguments": call["arguments"]}}
        for call in message.get("tool_calls") or ()
    ]
    return plain | {"tool_calls": calls}
