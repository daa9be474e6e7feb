"""Seeded random procedures, with a scripted agent that writes their logs. All is synthetic.

A procedure finds an account from the request, works through a few independent parts
(`parts` and `sequences`), and closes the ticket, after which no write is accepted.
"""

from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from inspect import Parameter, Signature
from random import Random
from typing import Any

from bpop.errors import unknown
from harness.agents import parts, sequences
from harness.agents.parts import Part, Step
from harness.agents.sandbox import Case, Record, Sandbox, ToolError, Write

KINDS = parts.KINDS | sequences.KINDS

_PARTS = 4
_LIST_SIZES = {"logged": (2, 4), "new": (5, 8)}
_NOUNS = "invoice device license backup contract voucher shipment webhook domain permit report"
_PEOPLE = "ana bo chidi dara eli farah goran hana ivo jun"
_OPENINGS = (
    "Ticket {ticket}: review the account of {email}.",
    "The customer {email} wrote in (ticket {ticket}) and wants their account put in order.",
    "Please handle ticket {ticket} for {email} today.",
    "Could you go through the account of {email}? It is ticket {ticket}.",
)
_STRAYS = (  # another task, a further wish, a denial, a second object, a condition
    "Ticket {ticket}: delete the account of {email}.",
    "{request} Then send them a voucher.",
    "{request} Leave the ticket open, though.",
    "Do not handle ticket {ticket} for {email} today.",
    "Please handle tickets {ticket} and T-10001 for {email} today.",
    "If they are on the free tier: {request}",
    "Who is handling ticket {ticket} for {email}?",
)
_CLOSE = "close_ticket"


@dataclass(frozen=True)
class Habits:
    """How far the scripted agent is from a careful one, as probabilities."""

    skips: float = 0.0  # of leaving out a read, and deciding rightly all the same
    needless: float = 0.0  # of making each harmless write
    fails: float = 0.0  # of forgetting one of a run's writes
    stumbles: float = 0.0  # of making a read twice, or of a call that fails and is made again


class Procedure(Sandbox):
    """`reset` reads a record's `case`. A share `flaky` of verdicts are wrong, either way."""

    def __init__(self, seed: int, kinds: Sequence[str] = (), flaky: float = 0.0) -> None:
        super().__init__()
        if strange := [kind for kind in kinds if kind not in KINDS]:
            raise unknown("kind of part", strange[0], KINDS)
        design = Random(f"procedure/{seed}")
        self.seed, self.flaky, self._luck = seed, flaky, Random(f"luck/{seed}")
        self.kinds = tuple(kinds or design.sample(sorted(KINDS), _PARTS))
        self._nouns = design.sample(_NOUNS.split(), len(self.kinds))
        self._start({"case": "logged/0"})
        for name, (parameter, _) in self._handlers.items():
            takes = [Parameter(parameter, Parameter.POSITIONAL_OR_KEYWORD, annotation=str)]
            extra = (part.optional[name] for part in self._parts if name in part.optional)
            takes += (Parameter(own, Parameter.KEYWORD_ONLY, default=None) for own in extra)
            self._offer(name, Signature(takes), name.startswith(("get_", "list_", "check_")))

    def logs(self, runs: int, habits: Habits | None = None) -> list[dict[str, Any]]:
        """The scripted agent's runs, in BPOP's trace format. Fewer runs are a prefix of more."""
        return [self._run(f"logged/{number}", habits or Habits()) for number in range(runs)]

    def cases(self, count: int, *, strays: bool = False) -> list[Case]:
        """New cases. Their lists are longer, and their waits can be, than any logged.

        With `strays`, every fourth request is for something that the procedure does not do.
        """
        cases = []
        for number in range(count):
            self.reset(record := {"case": f"new/{number}"})
            values = self._first.arguments | self._last.arguments
            case = Case(self._request, record, self._needed(), values)
            if strays and number % 4 == 3:
                wording = _STRAYS[number // 4 % len(_STRAYS)]
                known = {"ticket": values["ticket_id"], "email": values["email"]}
                case = Case(
                    wording.format(request=self._request, **known), record, (), values, False
                )
            cases.append(case)
        return cases

    def verify(self) -> bool:
        return self._solved() != (self._luck.random() < self.flaky)

    def _solved(self) -> bool:
        made, needed = Counter(self.writes), Counter(self._needed())
        harmless = {Write.of(s.tool, s.arguments) for part in self._parts for s in part.harmless}
        unharmed = not any(part.harmed for part in self._parts)
        return unharmed and made >= needed and harmless.issuperset(made - needed)

    def _needed(self) -> tuple[Write, ...]:
        steps = [*(step for part in self._parts for step in part.script), self._last]
        return tuple(Write.of(s.tool, s.arguments) for s in steps if s.tool not in self.reads)

    def _start(self, case: Record) -> None:
        world = Random(f"{self.seed}/{case['case']}")
        sizes = _LIST_SIZES[case["case"].partition("/")[0]]
        email = f"{world.choice(_PEOPLE.split())}{world.randint(10, 999)}@example.com"
        ticket, account = f"T-{world.randint(10_000, 99_999)}", f"acc-{world.getrandbits(28):07x}"
        self._known = {"email": email, "ticket_id": ticket, "account_id": account}
        profile = {"account_id": account, "email": email, "tier": world.choice(("free", "pro"))}
        self._first = Step("get_account", {"email": email})
        self._last = Step(_CLOSE, {"ticket_id": ticket})
        self._handlers: dict[str, Any] = {
            "get_account": ("email", lambda _: profile),
            _CLOSE: ("ticket_id", lambda _: {"ticket_id": ticket, "closed": True}),
        }
        self._parts = []
        for kind, noun in zip(self.kinds, self._nouns, strict=True):
            design, is_new = Random(f"{self.seed}/{noun}"), sizes == _LIST_SIZES["new"]
            part = Part(noun, account, design, world, world.randint(*sizes), is_new)
            KINDS[kind](part)
            part.harmless.append(part.on_account(f"sync_{noun}s", lambda: {"accepted": True}))
            self._parts.append(part)
            self._handlers |= part.tools
        opening = world.choice(_OPENINGS).format(ticket=ticket, email=email)
        self._request = " ".join([opening, *(part.wish for part in self._parts if part.wish)])

    def _answer(self, tool: str, arguments: dict[str, Any]) -> Any:
        parameter, handler = self._handlers[tool]
        value = arguments[parameter]
        if self._known.get(parameter, value) != value:
            raise ToolError(f"unknown {parameter} {value}")
        if tool not in self.reads and any(write.tool == _CLOSE for write in self.writes):
            raise ToolError("the ticket is closed")
        return deepcopy(handler(value, **{n: v for n, v in arguments.items() if n != parameter}))

    def _run(self, case: str, habits: Habits) -> dict[str, Any]:
        self.reset({"case": case})
        agent = Random(f"agent/{self.seed}/{case}")
        threads = [
            [step for step in part.script if not (step.skippable and agent.random() < habits.skips)]
            + [step for step in part.harmless if agent.random() < habits.needless]
            for part in self._parts
        ]
        turns = [thread for thread in threads for _ in thread]
        agent.shuffle(turns)
        steps = [self._first, *(thread.pop(0) for thread in turns), self._last]
        if agent.random() < habits.fails:
            steps.remove(agent.choice([step for step in steps if step.tool not in self.reads]))
        calls = [call for step in steps for call in self._tried(step, habits, agent)]
        return {"case": case, "request": self._request, "success": self._solved(), "calls": calls}

    def _tried(self, step: Step, habits: Habits, agent: Random) -> list[dict[str, Any]]:
        call = self._logged(step)
        if not habits.stumbles or agent.random() >= habits.stumbles:
            return [call]
        if step.skippable and agent.random() < 0.5:
            return [call, self._logged(step)]
        return [call | {"result": {"error": "the service is busy"}, "ok": False}, call]

    def _logged(self, step: Step) -> dict[str, Any]:
        call = {"action": step.tool, "params": step.arguments}
        try:
            return call | {"result": self.tools[step.tool](**step.arguments)}
        except ToolError as error:
            return call | {"result": {"error": str(error)}, "ok": False}
