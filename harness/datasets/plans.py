"""The plans that `bpop run` knows by name: the six cloud scenarios, and one for AWS."""

from functools import cache
from pathlib import Path

from bpop.errors import InputError, unknown
from bpop.order import PartialOrder
from bpop.plan import folder
from bpop.plan.bindings import Slot
from bpop.plan.model import Edge, Plan
from bpop.plan.reading import read_alone
from executors.backends.aliyun.api import REGISTRY
from executors.backends.aliyun.sim_backend import typical_seconds
from executors.program.binding import with_sources
from harness.datasets.cloud import cloud_scenarios

AWS_PLAN = "aws_web_service"
_DESCRIPTIONS = {
    "simple_ecs": "One server in a new network.",
    "slb_ecs_rds": "A server behind a load balancer, and a MySQL database.",
    "slb_ecs_redis": "A server behind a load balancer, and a Redis cache.",
    "eip_slb_ecs": "A server behind a load balancer with a public address.",
    "dual_zone_ecs_slb": "Two servers behind a load balancer.",
    "dual_zone_ecs_slb_rds": "Two servers behind a load balancer, and a MySQL database.",
}


def load_plans(source: str) -> dict[str, Plan]:
    """A plan file, a folder that holds one plan or several, or a bundled name."""
    path, bundled = Path(source), source.lower()
    on_disk = path.is_file() or any(map(folder.holds_plan, [path, *path.glob("*")]))
    if (
        on_disk
        or path.suffix
        or len(path.parts) > 1
        or (path.is_dir() and bundled not in bundled_plans())
    ):
        return folder.load_plans(source)
    if bundled not in bundled_plans():
        raise InputError(f"{unknown('plan', source, bundled_plans())}; or give a plan file")
    return {source: bundled_plans()[bundled]}


def load_plan(source: str, request: str | None = None) -> Plan:
    """The one plan at `source` or, of several, the one that `request` asks for."""
    plans = load_plans(source)
    if len(plans) > 1 and not request:
        raise InputError(f"{source} holds {len(plans)} plans; name one, or give a --request")
    return plans[read_alone(plans, request or "").plan if len(plans) > 1 else next(iter(plans))]


@cache
def bundled_plans() -> dict[str, Plan]:
    plans = {name: scenario_plan(name, s.truth) for name, s in cloud_scenarios().items()}
    return plans | {AWS_PLAN: Plan.load(Path(__file__).with_name(f"{AWS_PLAN}.json"))}


def scenario_plan(name: str, order: PartialOrder) -> Plan:
    """A cloud scenario's actions and data flow, under any `order`."""
    two = {"RunInstances": {"Amount": Slot(name="Amount", type="json", default=2)}}
    plan = Plan.from_order(
        order,
        name=name,
        description=_DESCRIPTIONS[name],
        inputs=two if name.startswith("dual_zone") else {},
        seconds={action: typical_seconds(action) for action in order.actions},
    )
    plan = with_sources(plan, REGISTRY)
    carrying = set(plan.data_edges)
    edges = tuple(
        Edge(
            before=before, after=after, evidence="data" if (before, after) in carrying else "order"
        )
        for before, after in order.edges
    )
    return plan.model_copy(update={"edges": edges})
