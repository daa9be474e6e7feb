"""WfCommons' WfFormat: one execution of a workflow, with its task graph."""

from typing import Any, NamedTuple

from bpop.errors import InputError
from bpop.order import Pair
from bpop.traces.readers.times import read_times

CLOCK_SLACK = 1.0  # seconds; start times are often rounded


class Workflow(NamedTuple):
    tasks: list[str]
    edges: list[Pair]
    seconds: dict[str, float]
    starts: dict[str, float]  # in order of start, ties by id; empty unless all are real


def is_workflow(document: Any) -> bool:
    workflow = document.get("workflow") if isinstance(document, dict) else None
    return isinstance(workflow, dict) and bool({"specification", "tasks", "jobs"} & set(workflow))


def read_workflow(document: dict[str, Any], source: object) -> Workflow:
    """Read schema 1.5, or the earlier ones that keep a task's graph and timing together."""
    try:
        workflow = document["workflow"]
        specification = workflow.get("specification", workflow)
        tasks = specification.get("tasks") or specification["jobs"]
        key = "id" if "specification" in workflow else "name"
        executed = (workflow.get("execution") or {}).get("tasks", tasks)
        names = [str(task[key]) for task in tasks]
        edges = [(str(p), str(task[key])) for task in tasks for p in task.get("parents", ())]
        edges += [(str(task[key]), str(c)) for task in tasks for c in task.get("children", ())]
        runtimes = {str(t[key]): t.get("runtimeInSeconds", t.get("runtime")) for t in executed}
        seconds = {task: float(value) for task, value in runtimes.items() if value is not None}
        written = {str(task[key]): str(task.get("executedAt") or "") for task in executed}
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{source}: not valid WfFormat: {error!r}") from None

    texts = [written.get(name, "") for name in names]
    times = read_times(texts, lambda at: f"{source}, task {names[at]}")
    starts = {name: at for name, at in zip(names, times, strict=True) if at is not None}
    # wfcommons stamps a task that has no start time with the time of writing.
    real = len(starts) == len(names) and len(set(times)) > 1
    real = real and all(
        starts.get(child, 0) + CLOCK_SLACK >= starts.get(parent, 0) + seconds.get(parent, 0)
        for parent, child in edges
    )
    ordered = sorted(starts.items(), key=lambda item: (item[1], item[0])) if real else []
    return Workflow(names, list(dict.fromkeys(edges)), seconds, dict(ordered))
