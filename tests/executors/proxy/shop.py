"""A shop that refunds damaged lines, a plan for that, and a scripted model that does the same."""

import ast
import json
from contextlib import contextmanager

from executors.proxy.server import application
from executors.proxy.settings import Settings
from tests.executors.proxy.provider import Provider, listening

PLAN = """
wording("Refund order {order}", order=code())
read.get_order(order=slot.order)
expect(among(reply.status, "paid"))
read.get_card(order=slot.order).after()
for item in at_once(get_order.lines):
    write.refund(line=item, card=get_card.card)
write.close(order=slot.order)
"""
REQUEST = "Refund order A-17"
WRITES = [("refund", "A-17/1"), ("refund", "A-17/2"), ("close", "A-17")]


class Shop:
    def __init__(self):
        self.writes = writes = []

        def get_order(order: str):
            return {
                "status": "lost" if order.startswith("L") else "paid",
                "lines": [f"{order}/1", f"{order}/2"],
            }

        def get_card(order: str):
            return {"card": f"card-{order}"}

        def refund(line: str, card: str):
            writes.append(("refund", line))
            return "refunded"

        def close(order: str):
            writes.append(("close", order))
            return "closed"

        self.tools = [get_order, get_card, refund, close]

    def has_done_the_job(self):
        return sorted(self.writes[:2]) + self.writes[2:] == WRITES


def careful(history, *, refunds=True):
    """One call a turn, and none that the history already shows."""
    order = history.said[0].split()[-1]
    for read in ("get_order", "get_card"):
        if not history.made(read):
            return [(read, {"order": order})]
    result = history.made("get_order")[0]["result"]
    found = json.loads(result) if result.startswith('{"') else ast.literal_eval(result)
    done = [call["arguments"]["line"] for call in history.made("refund")]
    for line in (line for line in found["lines"] if refunds and line not in done):
        return [("refund", {"line": line, "card": f"card-{order}"})]
    return "Done." if history.made("close") else [("close", {"order": order})]


@contextmanager
def proxied(folder, think=careful, plan=PLAN, **settings):
    """The proxy's origin, and the provider behind it."""
    (folder / "refunds.plan").write_text(plan)
    provider, settings = (
        Provider(think),
        {"plans": [folder / "refunds.plan"], "audit": 0} | settings,
    )
    with listening(provider.app) as upstream:
        chosen = Settings(upstream=f"{upstream}/v1", journals=folder / "runs", **settings)
        with listening(application(chosen)) as url:
            yield url, provider
