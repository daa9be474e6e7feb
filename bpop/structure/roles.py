"""Which calls are one step? Those of one tool whose arguments play one role.

`get(id=each of the lines)` is one step however many lines there are. `grant("sms")` and
`grant("storage")` are two, whichever comes first. The same call made again is a poll or a repeat.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

from bpop.dataflow.origins import is_identifier, values_in
from bpop.plan.evaluate import Focus
from bpop.plan.terms import Item
from bpop.plan.values import identity
from bpop.privacy.redact import Redactor
from bpop.privacy.sensitive import personal_kind
from bpop.structure.columns import read
from bpop.structure.history import History, Look, Place, Step, is_code, name_of
from bpop.structure.polls import until_of
from bpop.traces.effects import Effects

MAX_ROLES = 30  # of one tool, by constants
MAX_REREADS = 3  # later ones are only sightings

Calls = dict[History, list[int]]  # positions, by run


class _Role(NamedTuple):
    calls: Calls
    label: str = ""
    constants: dict[str, Any] | None = None
    varying: tuple[str, ...] = ()
    origin: Place | None = None


def find_steps(histories: Sequence[History], effects: Effects, redact: Redactor) -> dict[str, Step]:
    """The steps, by name. Each history's `at` is filled in."""
    by_tool: dict[str, Calls] = defaultdict(lambda: defaultdict(list))
    for history in histories:
        for position, call in enumerate(history.calls):
            if not isinstance(call, Look):
                by_tool[call.action][history].append(position)
    finder = _Finder(histories, effects, redact, set(by_tool))
    varying = {tool: _varying(calls) for tool, calls in by_tool.items()}
    # A role is told by the steps that feed it, so the tools with one role go first.
    for tool in sorted(by_tool, key=lambda tool: (bool(varying[tool]), _start(by_tool[tool]))):
        if varying[tool]:
            finder.split(tool, by_tool[tool], varying[tool])
        else:
            finder.add(tool, _Role(by_tool[tool]))
    return finder.steps


class _Finder:
    def __init__(
        self, histories: Sequence[History], effects: Effects, redact: Redactor, tools: set[str]
    ) -> None:
        self.steps: dict[str, Step] = {}
        self._histories, self._effects, self._redact = histories, effects, redact
        self._tools = tools

    def split(self, tool: str, calls: Calls, varying: tuple[str, ...]) -> None:
        """Take off the role that explains the most calls, until none is left."""
        rest, key, reads = calls, varying[0], self._effects.only_reads(tool)
        fixed = _is_fixed(calls, self._histories)
        while rest and (role := self._by_origin(rest, key, varying)):
            rest = _without(rest, role.calls)
            if role.varying and not reads and not self._by_origin(rest, key, varying):
                # Writes that the list does not explain count against the loop, not beside it.
                merged = {h: sorted(role.calls.get(h, []) + rest.get(h, [])) for h in calls}
                role, rest = role._replace(calls={h: own for h, own in merged.items() if own}), {}
            self.add(tool, role._replace(label="") if fixed else role)
        walked = reads and any(step.tool == tool and step.origin for step in self.steps.values())
        if not rest or (walked and 3 * _size(rest) < _size(calls)):
            return  # a few reads out of turn are the walk itself, begun early
        if roles := self._by_constants(rest, varying, fixed=fixed):
            for role in roles:
                self.add(tool, role)
        elif len({len(own) for own in rest.values()}) == 1:
            for number in range(len(next(iter(rest.values())))):
                self.add(tool, _Role({h: [own[number]] for h, own in rest.items()}))
        else:
            self.add(tool, _Role(rest, varying=varying))

    def add(self, tool: str, role: _Role) -> None:
        reads = self._effects.only_reads(tool)
        step = Step(self._name(tool, role), tool, reads, None, role.constants or {}, role.varying)
        step.origin = role.origin
        if poll := until_of(role.calls, self._effects, self._redact):
            step.until, step.tallies["until"] = poll
            step.reads = reads or self._effects.is_guess(tool)
        if step.varying or step.until:
            self._enter(step, role.calls)
            return
        most = max(map(len, role.calls.values()))
        regular = len({len(own) for own in role.calls.values()}) == 1
        for number in range(min(most, MAX_REREADS) if reads and not regular else most):
            calls = {h: [own[number]] for h, own in role.calls.items() if own[number:]}
            repeat = number and Step(self._numbered(step.name), tool, reads, step, step.role)
            self._enter(repeat or step, calls)

    def _enter(self, step: Step, calls: Calls) -> None:
        step.share = len(calls) / len(self._histories)
        self.steps[step.name] = step
        for history, positions in calls.items():
            history.at[step.name] = positions

    def _by_origin(self, calls: Calls, key: str, varying: tuple[str, ...]) -> _Role | None:
        covered: dict[Place, Calls] = defaultdict(lambda: defaultdict(list))
        for history, position in _each(calls):
            value = _argument(history, position, key)
            if _could_be_an_id(key, value):
                for found in history.places(value, position, self.steps):
                    covered[found][history].append(position)
        # Of two places that hold the same ids, the list is the source and the other an echo.
        place = max(covered, key=lambda p: (_size(covered[p]), None in p.path), default=None)
        if place is None or len(covered[place]) < min(2, len(self._histories)):
            return None
        own = dict(covered[place])
        if 10 * _size(own) < _size(calls):
            return None
        loops = bool(_varying(own)) and None in place.path
        label = name_of(place.path) or place.step
        return _Role(own, label, None, varying if loops else (), place if loops else None)

    def _by_constants(self, calls: Calls, varying: tuple[str, ...], *, fixed: bool) -> list[_Role]:
        """Roles told by values that recur from run to run."""
        for names in (*((name,) for name in varying), varying):
            groups: dict[Any, Calls] = defaultdict(lambda: defaultdict(list))
            for history, position in _each(calls):
                values = [_argument(history, position, name) for name in names]
                groups[identity(values)][history].append(position)
            lone = sum(len(own) == 1 for own in groups.values()) * (len(calls) > 1)
            if (
                len(groups) > MAX_ROLES
                or lone > len(calls) / 4
                or any(map(_varying, groups.values()))
            ):
                continue
            roles = []
            for own in groups.values():
                history, position = next(_each(own))
                constants = {name: _argument(history, position, name) for name in names}
                if 2 * len(own) < len(self._histories) and any(map(is_code, constants.values())):
                    return []  # an id that recurs is the same case met again
                shown = self._redact(constants) == constants and not personal_kind("", constants)
                label = ", ".join(map(str, constants.values()))[:40] if shown and not fixed else ""
                roles.append(_Role(dict(own), label, constants if shown else None))
            return roles
        return self._by_inner_constant(calls)

    def _by_inner_constant(self, calls: Calls) -> list[_Role]:
        """The same for a part of an argument, if every run has each of its values once."""
        history, position = next(_each(calls))
        for path, _ in values_in(dict(history.calls[position].params or {})):
            groups: dict[Any, Calls] = defaultdict(dict)
            for history, position in _each(calls) if len(path) > 1 else ():
                params = dict(history.calls[position].params or {})
                part = read(Item(path=path), history.known, Focus(params))
                groups[identity(part)][history] = [position]
            once = sum(map(len, groups.values())) == _size(calls)
            if groups and once and all(len(own) == len(calls) for own in groups.values()):
                return [_Role(own) for own in groups.values()]
        return []

    def _name(self, tool: str, role: _Role) -> str:
        """The tool's own name if that is free, but never for one of several sets of constants."""
        name = (
            f"{tool}({role.label})"
            if role.label and (role.constants or tool in self.steps)
            else tool
        )
        return self._numbered(name) if name in self.steps else name

    def _numbered(self, name: str) -> str:
        names = (f"{name}#{number}" for number in count(2))
        return next(own for own in names if own not in self.steps and own not in self._tools)


def _varying(calls: Calls) -> tuple[str, ...]:
    """The parameters that differ within runs, with the one that best tells calls apart first."""
    distinct: Counter[str] = Counter()
    compound = set()
    for history, positions in calls.items():
        if len(positions) > 1:
            for name in dict.fromkeys(
                n for at in positions for n in history.calls[at].params or ()
            ):
                values = [_argument(history, at, name) for at in positions]
                distinct[name] += len(set(map(identity, values))) - 1
                compound |= {name} if isinstance(values[0], list | dict) else set()
    names = (name for name, extra in distinct.items() if extra)
    return tuple(
        sorted(names, key=lambda n: (n in compound, -distinct[n], not is_identifier(n, "")))
    )


def _is_fixed(calls: Calls, histories: Sequence[History]) -> bool:
    """Whether every run makes as many of these calls. Such steps are simply numbered."""
    return len(calls) == len(histories) and len({len(own) for own in calls.values()}) == 1


def _could_be_an_id(name: str, value: Any) -> bool:
    if isinstance(value, bool) or value in (None, ""):
        return False
    return isinstance(value, int) or len(str(value)) >= 2 or is_identifier(name, value)


def _argument(history: History, position: int, name: str) -> Any:
    return (history.calls[position].params or {}).get(name)


def _each(calls: Calls) -> Iterator[tuple[History, int]]:
    return ((history, position) for history, own in calls.items() for position in own)


def _size(calls: Calls) -> int:
    return sum(map(len, calls.values()))


def _start(calls: Calls) -> float:
    return sum(own[0] for own in calls.values()) / len(calls)


def _without(calls: Calls, taken: Calls) -> Calls:
    rest = {h: [at for at in own if at not in taken.get(h, ())] for h, own in calls.items()}
    return {history: own for history, own in rest.items() if own}
