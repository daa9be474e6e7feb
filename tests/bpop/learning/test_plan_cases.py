"""The cases in tests/cases/plans: a log, its tools, and a new request that once went wrong.

The right result is `right_writes` with a success, or else a hand-back with no wrong write.
"""

import json
import runpy
from functools import wraps

import pytest

import executors
from bpop.plan.folder import load_plans
from tests.bpop.learning.helpers import CASES

FINISHED = {
    "constant-from-one-run",
    "date-window",
    "dropped-write",
    "group-by-auto-splits-branches",
    "guard-on-wrong-word",
    "inclusive-bound",
    "rolling-restart",
    "second-page-lost",
    "shell-commands-at-once",
    "split-by-outcome",
}
REFUSED_AT_ONCE = {
    "another-task": "Reset",
    "further-wish": "leave it alone",
    "namespace-as-verb": "Print",
    "two-objects": "and maps",
    "unread-constant": "slide deck",
}


@pytest.mark.parametrize("name", sorted(folder.name for folder in (CASES / "plans").iterdir()))
def test_the_case_is_finished_rightly_or_handed_back(name, cli):
    folder, made = CASES / "plans" / name, []
    case = json.loads((folder / "case.json").read_text())
    flags = ["--group-by", "auto"] * case.get("mixed", False)
    assert cli("infer", folder / "runs.jsonl", "--out", "p", "--iterations", 400, *flags).code == 0
    (plan,) = load_plans("p").values()

    def watched(tool):
        @wraps(tool)
        def call(**params):
            result = tool(**params)
            if not tool.__name__.startswith(("get_", "list_", "find_", "run_tests")):
                made.append([tool.__name__, params])
            return result

        return call

    tools = runpy.run_path(folder / "tools.py")
    tools = [watched(own) for key, own in tools.items() if callable(own) and key[0] != "_"]
    slots = {key: value for key, value in case["slots"].items() if key in plan.slots}
    report = executors.run("p", tools, request=case["request"], slots=slots, journals=None)

    right = case["right_writes"]
    if not case.get("ordered"):
        made, right = (sorted(own, key=json.dumps) for own in (made, right))
    if name in FINISHED:
        assert (report["status"], made, report["planner_calls"]) == ("success", right, 0)
    else:
        assert (report["status"], made) == ("handed_back", [])
    if name in REFUSED_AT_ONCE:
        assert (report["calls"], REFUSED_AT_ONCE[name] in report["error"]) == ([], True)
