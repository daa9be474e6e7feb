"""Which lines of a session still stand after its user went back and asked again.

A session is a tree of steps, and what stands is the path from the root to the latest one. Most
agents write each line after the last, and a record that says how far to go back. Claude Code and
Qwen Code name each line's parent instead. There parallel calls branch too, so only a prompt is a
new step, and any other line belongs to the step of its parent.
"""

from dataclasses import dataclass

from bpop.traces.readers.common import dig, first_of
from bpop.traces.readers.vocabulary import Node


@dataclass(eq=False, slots=True)
class Step:
    parent: "Step | None"
    is_prompt: bool = False


class History:
    def __init__(self) -> None:
        self._root = self._latest = Step(None)
        self._steps: dict[str, Step] = {}  # by the id of a line
        self._is_tree = False

    def add(self, line: Node, is_prompt: bool) -> Step:
        """The step that `line` belongs to."""
        name = first_of(line, "uuid", "id")
        if isinstance(name, str) and name in self._steps:
            return self._steps[name]
        if "parentUuid" in line:
            step = self._branch(line, is_prompt)
        else:
            self._rewind(line)
            step = self._latest = Step(self._latest, is_prompt)
        if isinstance(name, str):
            self._steps[name] = step
        return step

    def standing(self) -> set[Step]:
        path, step = {self._latest}, self._latest
        while step.parent:
            path.add(step := step.parent)
        return path

    def _branch(self, line: Node, is_prompt: bool) -> Step:
        rewinds = line.get("subtype") == "rewind"
        parent = line["parentUuid"]
        self._is_tree |= parent is not None
        if parent is None and self._is_tree and (is_prompt or rewinds):
            step = self._root
        else:  # after a compaction or a lost line, the parent is unknown and the session goes on
            step = self._steps.get(str(parent), self._latest)
        if is_prompt:
            step = Step(step, is_prompt)
        if is_prompt or rewinds:
            self._latest = step
        return step

    def _rewind(self, line: Node) -> None:
        if "$rewindTo" in line:  # Gemini CLI, which forgets everything if it lacks that message
            target = self._steps.get(str(line["$rewindTo"]), self._root)
            self._latest = target.parent or self._root
        elif line.get("type") == "session.snapshot_rewind":  # Copilot CLI
            if named := self._steps.get(str(dig(line, "data", "upToEventId"))):
                self._latest = named.parent or self._root
        elif dig(line, "payload", "type") == "thread_rolled_back":  # Codex
            turns = line["payload"].get("num_turns")
            while isinstance(turns, int) and turns > 0 and self._latest.parent:
                turns -= self._latest.is_prompt
                self._latest = self._latest.parent
