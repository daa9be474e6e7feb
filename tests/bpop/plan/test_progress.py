"""With its calls made by someone else, a plan does what the engine would do."""

import json
from functools import wraps

import pytest

import executors
from bpop.learning.drafts import procedure_of
from bpop.learning.options import Options
from bpop.learning.procedure import draft_of
from bpop.plan.evaluate import Unbound
from bpop.plan.progress import Answer, Course, Progress
from bpop.plan.reading import read_request
from bpop.traces.failure import failure_in
from bpop.traces.readers import read_traces
from executors.engine.virtual_time import run_in_virtual_time
from harness.agents import Habits, Procedure

NOW = "2026-03-01T09:00:00"


def awaited(tool):
    @wraps(tool)
    async def call(**params):
        return tool(**params)

    return call


def followed(plan, tools, slots, request):
    progress = Progress(Course(plan), slots, request, NOW)
    try:
        while calls := progress.next_calls():
            for call in reversed(calls):
                try:
                    result = json.loads(json.dumps(tools[plan.tool(call.step)](**call.params)))
                except Exception as error:
                    progress.answer(call, Answer(None, str(error)))
                else:
                    progress.answer(call, Answer(result, failure_in(result)))
    except Unbound:
        return False
    return True


@pytest.mark.parametrize("seed", range(12))
def test_random_procedures_end_as_in_the_engine(seed):
    sandbox, compared = Procedure(seed), 0
    plan = draft_of(procedure_of(read_traces(sandbox.logs(20, Habits())), Options()))
    for case in sandbox.cases(8):
        if reading := read_request({"": plan}, case.request):
            sandbox.reset(case.record)
            running = executors.run_async(
                plan,
                {n: awaited(f) for n, f in sandbox.tools.items()},
                request=case.request,
                now=NOW,
                journals=None,
            )
            expected = run_in_virtual_time(running)["status"] == "success", sorted(sandbox.writes)
            sandbox.reset(case.record)
            finished = followed(plan, sandbox.tools, reading.slots, case.request)
            assert (finished, sorted(sandbox.writes)) == expected
            compared += 1
    assert compared
