"""The parts that random procedures are made of: one kind of decision each.

A part is built anew for every case. It draws its rule from `design`, which starts alike in all
cases of a procedure, and its state from `world`, which does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Any, NamedTuple

from harness.agents.sandbox import ToolError

_VERBS = ("renew", "archive", "approve", "release", "restore", "escalate", "cancel", "reissue")
STATES = ("active", "expired", "draft", "overdue", "paused", "disputed")
_NAMES = "Atlas Borealis Cedar Delta Ember Fjord Garnet Harbor Indigo Juniper Kestrel Lumen"
_DISTRACTORS: dict[str, Callable[[Random], Any]] = {
    "pinned": lambda world: world.random() < 0.5,
    "shared": lambda world: world.random() < 0.3,
    "region": lambda world: world.choice(("eu", "us", "apac")),
    "channel": lambda world: world.choice(("web", "phone")),
    "revision": lambda world: world.randint(1, 30),
    "score": lambda world: round(world.uniform(0, 100), 1),
    "updated": lambda world: f"2025-{world.randint(1, 12):02}-{world.randint(1, 28):02}",
    "etag": lambda world: f"{world.getrandbits(40):010x}",
    "currency": lambda _: "USD",
}


class Step(NamedTuple):
    tool: str
    arguments: dict[str, Any]
    skippable: bool = False  # a read that decides something, but supplies no argument


@dataclass
class Part:
    noun: str
    account: str
    design: Random
    world: Random
    size: int  # of its list, if it has one
    is_new: bool = False  # whether its case is one to score a plan on, and was never logged
    tools: dict[str, tuple[str, Callable[..., Any]]] = field(default_factory=dict)
    optional: dict[str, str] = field(default_factory=dict)  # by tool, a second parameter
    harmed: bool = False  # by calls in the wrong order
    script: list[Step] = field(default_factory=list)  # what a careful agent does, in order
    harmless: list[Step] = field(default_factory=list)  # writes that neither help nor hurt
    wish: str = ""  # its sentence in the request

    def __post_init__(self) -> None:
        self.key = f"{self.noun}_id"
        self._distractors = self.design.sample(sorted(_DISTRACTORS), 4)

    def record(self, **fields: Any) -> dict[str, Any]:
        name = f"{self.noun[:3]}-{self.world.getrandbits(28):07x}"
        noise = {key: _DISTRACTORS[key](self.world) for key in self._distractors}
        return {self.key: name, **dict(sorted((fields | noise).items()))}

    def on_account(self, tool: str, answer: Callable[[], Any], skippable: bool = False) -> Step:
        """Offer a tool that takes the account's id, and return the call to it."""
        self.tools[tool] = ("account_id", lambda _: answer())
        return Step(tool, {"account_id": self.account}, skippable)

    def on_items(
        self, tool: str, items: list[dict], answer: Callable[[dict], Any], skippable: bool = False
    ) -> list[Step]:
        """Offer a tool that takes an item's id, and return the call for each item."""
        by_id = {item[self.key]: item for item in items}

        def find(name: str) -> Any:
            if name not in by_id:
                raise ToolError(f"no {self.noun} {name}")
            return answer(by_id[name])

        self.tools[tool] = (self.key, find)
        return [Step(tool, {self.key: name}, skippable) for name in by_id]

    def look(self, record: dict[str, Any], tool: str = "") -> None:
        tool = tool or f"{self.design.choice(('get', 'check'))}_{self.noun}"
        self.script.append(self.on_account(tool, lambda: record, skippable=True))

    def listing(self, items: list[dict[str, Any]]) -> None:
        """List the items whole, or list their ids and get each."""
        tool = f"list_{self.noun}s"
        if self.design.random() < 0.6:
            self.script.append(self.on_account(tool, lambda: {f"{self.noun}s": items}))
        else:
            ids = {f"{self.key}s": [item[self.key] for item in items]}
            self.script.append(self.on_account(tool, lambda: ids))
            self.script += self.on_items(f"get_{self.noun}", items, dict, skippable=True)

    def verbs(self, count: int) -> list[str]:
        return [f"{verb}_{self.noun}" for verb in self.design.sample(_VERBS, count)]


def changed(record: dict[str, Any], **fields: Any) -> dict[str, Any]:
    record.update(fields)
    return {"accepted": True}


def flag(part: Part) -> None:
    """Put a switch right: by a toggle, which does harm if it was right, or by a safe setter."""
    name, wrong = part.design.choice((("locked", True), ("enabled", False), ("muted", True)))
    record = part.record(**{name: part.world.random() < 0.5})
    part.look(record)
    toggles = part.design.random() < 0.5
    write = part.on_account(
        f"{'toggle' if toggles else 'repair'}_{part.noun}",
        lambda: changed(record, **{name: not (record[name] if toggles else wrong)}),
    )
    if record[name] == wrong:
        part.script.append(write)
    if not toggles:
        part.harmless.append(write)


def branch(part: Part) -> None:
    """Two of three categories have a write each, and the third has none."""
    *handled, fine = part.design.sample(STATES, 3)
    record = part.record(state=part.world.choice([*handled, fine]))
    part.look(record)
    for state, tool in zip(handled, part.verbs(2), strict=True):
        write = part.on_account(tool, lambda: changed(record, state=fine))
        if record["state"] == state:
            part.script.append(write)


def threshold(part: Part) -> None:
    """Write when a count or an amount is beyond a limit, round or not. No read shows the write."""
    if part.design.random() < 0.5:
        name, limit = "attempts", part.design.randint(2, 3)
        value: float = part.world.randint(0, 2 * limit + 1)
    else:
        name, limit = "amount", part.design.choice((50, 100, 200, 500, 1000))
        limit = round(limit * part.design.choice((1, part.design.uniform(0.6, 1.4))))
        value = round(limit * part.world.lognormvariate(0, 1), 2)
    part.look(part.record(**{name: value}))
    write = part.on_account(part.verbs(1)[0], lambda: changed({}))
    if (value > limit) == (part.design.random() < 0.7):
        part.script.append(write)


def comparison(part: Part) -> None:
    """Raise a limit when the usage, which another tool reports, is above it."""
    limit = part.world.choice((10, 25, 50, 100, 250))
    plan = part.record(limit=limit)
    usage = part.record(used=round(limit * part.world.uniform(0.3, 1.7), 1))
    usage[part.key] = plan[part.key]
    part.look(plan)
    part.look(usage, f"get_{part.noun}_usage")
    write = part.on_account(f"extend_{part.noun}", lambda: changed(plan, limit=2 * plan["limit"]))
    if usage["used"] > limit:
        part.script.append(write)


def loop(part: Part) -> None:
    """Write to every item in one state, of which there may be none."""
    due, done, other = part.design.sample(STATES, 3)
    items = [
        part.record(state=part.world.choice((due, due, done, other))) for _ in range(part.size)
    ]
    part.listing(items)
    writes = part.on_items(part.verbs(1)[0], items, lambda item: changed(item, state=done))
    part.script += [w for w, item in zip(writes, items, strict=True) if item["state"] == due]


def pick(part: Part) -> None:
    """Write to the one item that has a mark."""
    name, mark, others = part.design.choice(
        (("primary", True, (False,)), ("role", "current", ("former", "planned")))
    )
    items = [part.record(**{name: part.world.choice(others)}) for _ in range(part.size)]
    chosen = part.world.randrange(part.size)
    items[chosen][name] = mark
    part.listing(items)
    part.script.append(part.on_items(part.verbs(1)[0], items, lambda _: changed({}))[chosen])


def named(part: Part) -> None:
    """Write to the item that the request names."""
    items = [part.record(name=name) for name in part.world.sample(_NAMES.split(), part.size)]
    chosen, (tool,) = part.world.randrange(part.size), part.verbs(1)
    part.listing(items)
    part.script.append(part.on_items(tool, items, lambda _: changed({}))[chosen])
    wording = part.world.choice(("Please {} the {} called {}.", "They ask us to {} their {} {}."))
    part.wish = wording.format(tool.partition("_")[0], part.noun, items[chosen]["name"])


def poll(part: Part) -> None:
    """Start a job, ask until it is ready, then use it. Asking is what lets time pass."""
    job, waits = part.record(status="absent"), part.world.randrange(part.size)
    left = [waits]

    def start() -> dict[str, Any]:
        job["status"] = "pending"
        return {part.key: job[part.key]}

    def ask(_: dict) -> dict[str, Any]:
        if job["status"] == "absent":
            raise ToolError(f"no {part.noun} {job[part.key]}")
        job["status"] = "pending" if left[0] > 0 else "ready"
        left[0] -= 1
        return job

    def use(_: dict) -> dict[str, Any]:
        if job["status"] != "ready":
            raise ToolError(f"the {part.noun} is not ready")
        return changed(job)

    part.script.append(part.on_account(f"create_{part.noun}", start))
    part.script += part.on_items(f"get_{part.noun}", [job], ask) * (waits + 1)
    part.script += part.on_items(f"publish_{part.noun}", [job], use)


KINDS = {
    kind.__name__: kind for kind in (flag, branch, threshold, comparison, loop, pick, named, poll)
}
