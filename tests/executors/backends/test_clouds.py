import asyncio

import boto3
import numpy as np
import pytest

import bpop
from executors.backends import BackendSpec
from executors.backends.aliyun.sim_server import SimServer
from executors.backends.aliyun.simulator import Simulator
from executors.backends.registry import CallError
from executors.engine.limits import Limit, Limiter, Limits
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.virtual_time import run_in_virtual_time
from executors.planners import PlannerSpec
from harness.datasets.cloud import cloud_scenarios
from harness.datasets.plans import bundled_plans


def run(plan, backend, **slots):
    return asyncio.run(Run(RunSpec(plan, backend, slots=slots)).execute())


@pytest.mark.parametrize("name", cloud_scenarios())
def test_scenarios_succeed_through_alibabas_sdk(name, aliyun_keys):
    plan = bundled_plans()[name]
    slots = {"AccountPassword": "Tr0ub4dor&3 x"} if "rds" in name else {}
    with SimServer(secret="test-secret", time_scale=0.001) as server:
        report = run(plan, BackendSpec("aliyun", server.url), **slots)
    assert (report["status"], report["error"]) == ("success", None)
    assert len(server.simulator.resources("i")) == (2 if "dual" in name else 1)


def test_a_wrong_key_is_reported(aliyun_keys):
    with SimServer(secret="another") as server:
        report = run(bundled_plans()["simple_ecs"], BackendSpec("aliyun", server.url))
    assert ("SignatureDoesNotMatch" in report["error"], report["created"]) == (True, [])


def test_twenty_runs_keep_to_the_limit_as_the_server_counts(aliyun_keys):
    """A busy machine delays some arrivals, so the server's count is taken over two windows."""
    sent = []

    class Watched(Limiter):
        async def acquire(self, *call):
            sent.append(permit := await super().acquire(*call))
            return permit

    async def twenty(spec):
        limiter = Watched(Limits(Limit(rate=50)))
        runs = [Run(RunSpec(bundled_plans()["simple_ecs"], spec), limiter) for _ in range(20)]
        return await asyncio.gather(*(run.execute() for run in runs))

    with SimServer(quota_scale=2) as server:
        reports = asyncio.run(twenty(BackendSpec("aliyun", server.url)))
    times = np.sort([moment for moment, _ in server.arrivals])
    assert {report["status"] for report in reports} == {"success"}
    assert (times[100:] - times[:-100]).min() >= 1.5
    permits = np.sort([permit.at for permit in sent])
    assert (len(permits), (permits[50:] - permits[:-50]).min() >= 1) == (len(times), True)


def test_the_simulator_enforces_what_the_api_does():
    clock = [0]
    simulator = Simulator(lambda: clock[0])

    def code(action, **params):
        with pytest.raises(CallError) as caught:
            simulator.handle(action, params)
        return caught.value.code

    vpc = simulator.handle("CreateVpc", {"ClientToken": "t"})["VpcId"]
    assert simulator.handle("CreateVpc", {"ClientToken": "t"})["VpcId"] == vpc
    assert (
        code("CreateVpc", ClientToken="t", CidrBlock="10.0.0.0/8") == "IdempotentParameterMismatch"
    )
    assert code("CreateSecurityGroup") == "MissingParameter"
    assert code("CreateSecurityGroup", VpcId="vpc-0") == "InvalidVpcId.NotFound"
    assert code("CreateSecurityGroup", VpcId=vpc) == "IncorrectVpcStatus"
    clock[0] = 5
    switch = {"VpcId": vpc, "ZoneId": "z", "CidrBlock": "172.16.0.0/24"}
    switch_id = simulator.handle("CreateVSwitch", switch)["VSwitchId"]
    assert code("CreateVSwitch", **switch) == "InvalidCidrBlock.Overlapped"
    clock[0] = 10
    balancer = simulator.handle("CreateLoadBalancer", {"VSwitchId": switch_id})["LoadBalancerId"]
    assert (
        code("StartLoadBalancerListener", LoadBalancerId=balancer, ListenerPort=80)
        == "ListenerNotFound"
    )
    assert (
        code("AddBackendServers", LoadBalancerId=balancer, BackendServers=[{}])
        == "InvalidParameter"
    )
    for _ in range(9):
        simulator.handle("CreateVpc", {})
    assert code("CreateVpc") == "QuotaExceeded.Vpc"


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_aws_plan_succeeds_on_moto(moto_url):
    report = run(bundled_plans()["aws_web_service"], BackendSpec("aws", moto_url))
    assert (report["status"], report["error"]) == ("success", None)
    created = {change["action"]: change["id"] for change in report["created"]}
    health = boto3.client("elbv2", endpoint_url=moto_url).describe_target_health(
        TargetGroupArn=created["targets"]
    )
    assert [t["Target"]["Id"] for t in health["TargetHealthDescriptions"]] == created["servers"]


@pytest.mark.parametrize("name", cloud_scenarios())
def test_round_trip_on_the_simulator(name):
    """Explore, learn with no registry and no true graph, and run with other values."""

    def explored(seed):
        simulator, planner = BackendSpec(seed=seed, time_scale=1), PlannerSpec(seed=seed)
        slots = {"ZoneId": f"cn-hangzhou-{'hij'[seed % 3]}"}
        spec = RunSpec(bundled_plans()[name], simulator, "explore", slots, planner=planner)
        return run_in_virtual_time(Run(spec).execute())

    plan = bpop.infer([explored(seed) for seed in range(20)], iterations=200_000).plan()
    assert plan.inputs.keys() == set(plan.actions)
    assert set(plan.data_edges) == set(bundled_plans()[name].data_edges)

    slots = {"RegionId": "cn-beijing", "ZoneId": "cn-beijing-a", "Amount": 3}
    fresh = Run(RunSpec(plan, BackendSpec(seed=99, time_scale=1), slots=slots))
    report = run_in_virtual_time(fresh.execute())
    assert (report["status"], report["planner_calls"]) == ("success", 0)
    for balancer in fresh.backend.simulator.resources("lb"):
        assert (balancer["region"], len(balancer["servers"])) == ("cn-beijing", 3)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_round_trip_from_recorded_boto3_calls(moto_url):
    ec2 = boto3.client("ec2", endpoint_url=moto_url)

    def record(n):
        calls = []

        def call(action, **params):
            calls.append(
                {"action": action, "params": params, "result": getattr(ec2, action)(**params)}
            )
            return calls[-1]["result"]

        vpc = call("create_vpc", CidrBlock="10.0.0.0/16")["Vpc"]["VpcId"]
        steps = {
            "subnet": lambda: call("create_subnet", VpcId=vpc, CidrBlock="10.0.1.0/24"),
            "group": lambda: call(
                "create_security_group", VpcId=vpc, GroupName=f"g{n}", Description="web"
            ),
        }
        made = {step: steps[step]() for step in sorted(steps, reverse=n % 2)}
        placed = {
            "SubnetId": made["subnet"]["Subnet"]["SubnetId"],
            "SecurityGroupIds": [made["group"]["GroupId"]],
        }
        servers = call("run_instances", ImageId="ami-12c6146b", MinCount=1, MaxCount=1, **placed)
        call(
            "create_tags",
            Resources=[servers["Instances"][0]["InstanceId"]],
            Tags=[{"Key": "a", "Value": "b"}],
        )
        return calls

    plan = bpop.infer([record(n) for n in range(20)]).plan()
    assert ({edge.evidence for edge in plan.edges}, set(plan.slots)) == ({"data"}, {"GroupName"})
    report = run(plan, BackendSpec("aws", moto_url), GroupName="fresh")
    assert (report["status"], report["planner_calls"]) == ("success", 0)
    tagged = report["calls"][-1]["params"]["Resources"]
    (server,) = ec2.describe_instances(InstanceIds=tagged)["Reservations"][0]["Instances"]
    assert server["SecurityGroups"][0]["GroupName"] == "fresh"
