"""What reading ahead would have spared in recorded conversations, on tasks that it has not seen.

A replay assumes that the model would not ask again for a result that it already has.
"""

import json
import random
from collections import Counter
from pathlib import Path
from typing import Any

import bpop
from bpop.learning.cases import Key, key_of
from bpop.learning.reading_ahead import ReadAhead, learn_reads
from bpop.traces.effects import Effects
from bpop.traces.model import Call
from executors.proxy.answerer import MAX_AHEAD
from executors.proxy.apis import chat
from executors.proxy.conversation import Conversation
from harness.agents.recordings import read_lines
from harness.bench import Table

FOLDS = 5


def replay_reads(logs: Path, field: str, seed: int = 0) -> Table:
    """`logs` has a run a line, with OpenAI's `messages`. Tools are taken to read by their names."""
    runs = list(read_lines(logs, (field, "messages")))
    tasks = sorted({str(run[field]) for run in runs})
    random.Random(seed).shuffle(tasks)
    conversations = [chat.read(run) for run in runs]
    calls = (call.logged() for own in conversations for call in own.calls)
    world = {key_of(call.action, call.params): call for call in calls if call.ok}
    counts = Counter[str]()
    for spared in ({*tasks[fold::FOLDS]} for fold in range(FOLDS)):
        seen = [{"messages": run["messages"]} for run in runs if str(run[field]) not in spared]
        ahead = learn_reads(bpop.read_traces(seen), Effects().only_reads)
        for run, conversation in zip(runs, conversations, strict=True):
            if str(run[field]) in spared:
                counts += _replay(conversation, ahead, world)
    row = {
        "runs": len(runs),
        "tool-calling turns": counts["turns"],
        "share spared": counts["spared"] / counts["turns"],
        "needless reads a run": counts["needless"] / len(runs),
        "added input a run, characters": counts["added"] / len(runs),
        "input read, against before": counts["read after"] / counts["read before"],
    }
    return Table(f"Reading ahead, replayed in {FOLDS} folds by {field}", [row])


def _replay(conversation: Conversation, ahead: ReadAhead, world: dict[Key, Call]) -> Counter[str]:
    """A read that this run never made gets the result that another run had for it, if any did.

    The input that a turn reads is counted as the user's words and the results so far.
    """
    counts, only_reads = Counter[str](), Effects().only_reads
    logged = [call.logged() for call in conversation.calls]
    own = {key_of(call.action, call.params): call for call in reversed(logged)}
    history: list[Call] = []
    unused: dict[Key, Call] = {}  # read ahead, with no write since
    made = before = after = 0
    for turn in conversation.turns:
        said = "\n".join(conversation.said[: turn.said])
        while reads := ahead.reads(history, said)[: MAX_AHEAD - made]:
            for key, read in ((key_of(read.action, read.params), read) for read in reads):
                unused[key] = found = own.get(key) or world.get(key) or read
                history.append(found)
                made, after = made + 1, after + _size(found.result)
                counts.update(needless=1, added=_size(found.result))
        calls = {key_of(call.tool, call.params): call.logged() for call in turn.calls}
        is_spared = bool(calls) and calls.keys() <= unused.keys()
        counts.update(turns=bool(calls), spared=is_spared)
        counts.update(
            {"read before": before + len(said), "read after": (after + len(said)) * (not is_spared)}
        )
        for key, call in calls.items():
            before += _size(call.result)
            if unused.pop(key, None):
                counts.subtract({"needless": 1, "added": _size(call.result)})
            else:
                history.append(call)
                after += _size(call.result)
        if not all(only_reads(call.action) for call in calls.values()):
            unused.clear()
    return counts


def _size(result: Any) -> int:
    return len(result if isinstance(result, str) else json.dumps(result))
