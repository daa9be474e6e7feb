"""A small shop, and a plan for it that uses every part of format 2."""

from itertools import pairwise

from bpop import Plan
from bpop.plan import terms as t
from bpop.plan.model import Edge
from executors import tool
from executors.planners import Answer, Reply

REQUEST = "Please refund order A-17."
ORDER = t.Slot(name="order", contexts=(t.Context(after="order ", form="code"),))


def out(action, *path):
    return t.Output(action=action, path=path)


def equals(source, value):
    return t.Equal(left=source, right=t.Constant(value=value))


def plan_of(*chain, **parts):
    edges = tuple(Edge(before=a, after=b) for a, b in pairwise(chain))
    return Plan(actions=chain, edges=edges, **parts)


LINES = out("get_order", "lines")
PLAN = plan_of(
    *("get_order", "escalate", "refund", "get_job", "notify", "get_balance"),
    inputs={
        "get_order": {"order": ORDER},
        "refund": {
            "line": t.Item(path=("id",)),
            "card": t.Pick(
                over=out("get_order", "cards"),
                where=equals(t.Item(path=("default",)), True),
                make=t.Item(path=("id",)),
            ),
        },
        "notify": {"channel": t.Slot(name="channel", ask=t.Choice(among=out("get_order", "by")))},
    },
    rules={
        "escalate": t.Rule(
            when=t.Among(of=out("get_order", "state"), values=("disputed",), others=("paid",)),
            ends=True,
        ),
        "refund": t.Rule(
            for_each=t.Loop(over=LINES, where=equals(t.Item(path=("returned",)), True)),
            expect=equals(t.Reply(path=("state",)), "accepted"),
        ),
        "get_job": t.Rule(until=t.Until(condition=equals(t.Reply(), "done"), seconds=60)),
    },
    goal=equals(out("get_balance"), 0),
)


class Shop:
    def __init__(self, lines=5, **changes):
        self.order = {
            "state": "paid",
            "lines": [{"id": n, "returned": n != 1} for n in range(lines)],
            "cards": [{"id": "old", "default": False}, {"id": "new", "default": True}],
            "by": ["mail", "sms"],
        } | changes
        self.writes, self.polls, self.ready_after, self.declines, self.fee = [], 0, 3, (), 0

    @property
    def tools(self):
        names = (*PLAN.actions, "waive_fee")
        return [getattr(self, name) for name in names]

    async def get_order(self, order: str):
        return self.order

    async def escalate(self):
        self.writes.append("escalated")

    async def refund(self, line: int, card: str):
        self.writes.append((line, card))
        return {"state": "held" if line in self.declines else "accepted"}

    @tool(read_only=True)
    async def get_job(self):
        self.polls += 1
        return "done" if self.polls >= self.ready_after else "running"

    async def notify(self, channel):
        self.writes.append(channel)

    async def waive_fee(self):
        self.fee = 0

    async def get_balance(self):
        return self.fee


class Scripted:
    """A planner that gives these answers, and takes these steps."""

    def __init__(self, *steps, **answers):
        self.steps, self.answers, self.questions = list(steps), answers, []

    async def answer(self, question, tokens_left):
        self.questions.append(question)
        return Answer(self.answers, 7)

    async def next_step(self, situation, tokens_left):
        self.complaints = situation.complaints
        return Reply(self.steps.pop(0)) if self.steps else Reply()
