"""The results file of τ²-bench. Where no user speaks, the request is the task's ticket."""

from bpop.traces.readers.common import dicts_in
from bpop.traces.readers.vocabulary import Node


def simulations(document: Node) -> list[Node]:
    tickets = {str(task.get("id")): task.get("ticket") for task in dicts_in(document.get("tasks"))}
    return [
        run
        if any(message.get("role") == "user" for message in dicts_in(run.get("messages")))
        else {"ticket": tickets.get(str(run.get("task_id"))), **run}
        for run in dicts_in(document["simulations"])
    ]
