"""Writing a small log, learning from it, and running the plan on stand-in tools."""

import json
import random
from pathlib import Path

import bpop
import executors
from bpop.learning.drafts import procedure_of
from bpop.learning.options import Options
from bpop.learning.procedure import draft_of
from executors.backends.python.backend import as_backend

CASES = Path(__file__).parents[2] / "cases"


def call(action, result=None, **params):
    return {"action": action, "params": params, "result": result}


def logs(logged, runs=14):
    """Each run from its number and a seeded source of chance."""
    return [logged(n, random.Random(n)) for n in range(runs)]


def learn(logs, **options):
    plan = draft_of(procedure_of(bpop.read_traces(logs), Options(**options)))
    plan.check()
    return plan


def run(plan, results=(), **options):
    """The status and the writes, where each read gives its entry of `results`."""
    writes, results = [], dict(results)

    def tool(name):
        def answer(**params):
            if name not in results:
                return writes.append((name, *params.values()))
            return results[name](**params) if callable(results[name]) else results[name]

        return answer

    backend = as_backend({name: tool(name) for name in map(plan.tool, plan.actions)})
    backend.time_scale = 0
    report = executors.run(plan, backend, journals=None, concurrency=1, **options)
    return report["status"], writes


def write_log(runs, name="runs.jsonl"):
    Path(name).write_text("".join(json.dumps(own) + "\n" for own in runs))
    return name
