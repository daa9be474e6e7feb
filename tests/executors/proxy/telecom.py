"""τ² telecom's 74 tickets through the proxy, with each agent. It needs that environment installed.

    python -m tests.executors.proxy.telecom PLAN

The scripted model knows no ticket. It escalates if the conversation has not reached the plan's last
checks, and otherwise only writes a final message. Every other ticket is streamed.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from harness.agents.telecom import ESCALATE, Telecom
from tests.executors.proxy.clients import AGENTS
from tests.executors.proxy.shop import proxied


def think(history):
    if history.made("can_send_mms") or history.made(ESCALATE):
        return "That is all that I can do."
    return [(ESCALATE, {"summary": "The ticket needs a person."})]


def main(plan):
    sandbox = Telecom()
    cases, tools = sandbox.cases("train"), list(sandbox.tools.values())
    with (
        tempfile.TemporaryDirectory() as folder,
        proxied(Path(folder), think, plans=[plan], trust=["all"]) as (url, provider),
    ):
        for agent in AGENTS:
            outcomes, turns = Counter(), 0
            for number, case in enumerate(cases):
                sandbox.reset(case.record)
                before = provider.turns
                agent(url, case.request, tools, stream=bool(number % 2))
                outcomes["passed" if sandbox.verify() else "failed", provider.turns - before] += 1
                last = provider.bodies[-1]
                turns += str(last.get("messages")).count("'assistant'")
            print(
                agent.__name__, "by model turns:", dict(outcomes), "all turns:", turns, flush=True
            )
        print("refusals:", len(provider.refusals))


if __name__ == "__main__":
    main(sys.argv[1])
