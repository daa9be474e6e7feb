"""The Alibaba backend against its product SDKs' models, and the faults that it must outlast."""

import asyncio
import importlib
import inspect
import json
import re
import time
from functools import cache

import pytest
from alibabacloud_tea_openapi.client import Client
from alibabacloud_tea_openapi.utils_models import Config

from bpop.errors import InputError
from executors.backends import BackendSpec
from executors.backends.aliyun.api import REGISTRY, VERSIONS
from executors.backends.aliyun.sim_server import SimServer
from executors.backends.aliyun.simulator import Simulator, refusal
from executors.backends.registry import CallError
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from executors.engine.virtual_time import run_in_virtual_time
from harness.datasets.plans import bundled_plans

EVERY_ACTION = ("slb_ecs_rds", "slb_ecs_redis", "eip_slb_ecs")


@cache
def sdk(service):
    package = f"alibabacloud_{service.replace('-', '_')}{VERSIONS[service].replace('-', '')}"
    pytest.importorskip(package)
    return [importlib.import_module(f"{package}.{part}") for part in ("models", "client")]


def slots_of(name):
    return {"AccountPassword": "Tr0ub4dor&3 x"} if "rds" in name else {}


@pytest.fixture(scope="module")
def exchanges():
    """Each action's query as our backend sent it, and the simulator's reply."""
    seen, call_api = {}, Client.call_api

    def record(self, operation, request, options):
        reply = call_api(self, operation, request, options)
        seen[operation.action] = dict(request.query), reply["body"]
        return reply

    async def run_all(backend):
        specs = (RunSpec(bundled_plans()[n], backend, slots=slots_of(n)) for n in EVERY_ACTION)
        return await asyncio.gather(*(Run(spec).execute() for spec in specs))

    with pytest.MonkeyPatch.context() as patch, SimServer(time_scale=0.001) as server:
        patch.setenv("ALIBABA_CLOUD_ACCESS_KEY_ID", "test-key")
        patch.setenv("ALIBABA_CLOUD_ACCESS_KEY_SECRET", "test-secret")
        patch.setattr(Client, "call_api", record)
        reports = asyncio.run(run_all(BackendSpec("aliyun", server.url)))
    assert [report["error"] for report in reports] == [None] * 3
    return seen


def nested(query):
    """`A.1.B=x` as {"A": [{"B": "x"}]}."""
    groups = {}
    for key, value in query.items():
        head, _, rest = key.partition(".")
        groups.setdefault(head, {})[rest] = value
    whole = {head: own[""] if "" in own else nested(own) for head, own in groups.items()}
    return list(whole.values()) if all(map(str.isdecimal, whole)) else whole


def documented(model):
    """The comment on each of a model's fields, by the field's name on the wire."""
    source = inspect.getsource(model.__init__) + inspect.getsource(model.from_map)
    comments = {f: text for text, f in re.findall(r"((?: +#.*\n)+) +self\.(\w+) =", source)}
    fields = re.findall(r"m\.get\('(\w+)'\) is not None:\n +self\.(\w+) =", source)
    return {wire: comments.get(field, "") for wire, field in fields}


USED = sorted(set(REGISTRY.tools) - {"DescribeInstanceStatus"})  # which no bundled plan calls


@pytest.mark.parametrize("action", USED)
def test_a_request_is_what_the_product_sdk_would_send(action, exchanges, monkeypatch):
    tool, (query, _) = REGISTRY.tools[action], exchanges[action]
    models, client = sdk(tool.service)
    model, sent = getattr(models, f"{action}Request"), []
    fields = documented(model)
    monkeypatch.setattr(Client, "call_api", lambda _, *call: sent.append(call) or {})
    official = client.Client(Config(access_key_id="a", access_key_secret="b", endpoint="127.0.0.1"))
    method = next(m for m in dir(official) if m.replace("_", "") == action.lower())
    getattr(official, method)(model().from_map(nested(query)))
    operation, request, _ = sent[0]
    common = {"RegionId": query["RegionId"]}  # which every call may carry
    assert (operation.version, common | request.query) == (VERSIONS[tool.service], query)
    assert [name for name in query if "Deprecated" in fields.get(name, "")] == []
    required = {n for n, text in fields.items() if text.endswith("# This parameter is required.\n")}
    assert required <= set(nested(query))


@pytest.mark.parametrize("action", USED)
def test_a_simulated_reply_holds_only_fields_of_the_product_sdk(action, exchanges):
    """Every path that a plan or a wait reads was read from these replies."""
    reply, (models, _) = exchanges[action][1], sdk(REGISTRY.tools[action].service)

    def filled(value):
        if isinstance(value, dict):
            return {name: filled(child) for name, child in value.items() if child != []}
        return [filled(child) for child in value] if isinstance(value, list) else value

    assert filled(getattr(models, f"{action}ResponseBody")().from_map(reply).to_map()) == reply


def test_a_load_balancer_is_ordered_by_capacity_units(exchanges):
    query, _ = exchanges["CreateLoadBalancer"]
    assert (query.get("InstanceChargeType"), query.get("LoadBalancerSpec")) == ("PayByCLCU", None)


@pytest.mark.parametrize("service", VERSIONS)
def test_each_region_has_the_host_that_the_product_sdk_gives(service, aliyun_keys, monkeypatch):
    monkeypatch.setattr(Client, "call_api", lambda self, *_: {"body": self._endpoint})
    action = next(name for name, tool in REGISTRY.tools.items() if tool.service == service)
    backend, (_, client) = BackendSpec("aliyun").open([action]), sdk(service)
    for region in (
        *("cn-hangzhou", "cn-beijing", "cn-heyuan", "cn-chengdu", "cn-hongkong", "us-west-1"),
        *("ap-southeast-1", "eu-central-1", "cn-hangzhou-finance", "cn-shanghai-finance-1"),
        *("cn-shenzhen-finance-1", "cn-beijing-finance-1", "cn-north-2-gov-1"),
    ):
        official = client.Client(Config(access_key_id="a", access_key_secret="b", region_id=region))
        assert asyncio.run(backend.call(action, {"RegionId": region})) == official._endpoint


def simulate(name, meddle=None, **slots):
    """`meddle(action, handle)` answers each call. Gives the report, and the actions called."""
    spec = RunSpec(bundled_plans()[name], BackendSpec(time_scale=1), slots=slots_of(name) | slots)
    run, called = Run(spec), []
    handle = run.backend.simulator.handle

    def meddled(action, params):
        called.append(action)
        return meddle(action, lambda: handle(action, params)) if meddle else handle(action, params)

    run.backend.simulator.handle = meddled
    return run_in_virtual_time(run.execute()), called


@pytest.mark.parametrize(
    ("action", "code"),
    [
        (action, code)
        for action, codes in {
            "CreateLoadBalancer": "OperationFailed.TokenIsProcessing",
            "CreateVSwitch": "OperationFailed.IdempotentTokenProcessing IncorrectStatus"
            " InvalidStatus.RouteEntry OperationFailed.DistibuteLock",
            "AllocateEipAddress": "LastTokenProcessing FrequentPurchase.EIP",
            "AssociateEipAddress": "IncorrectEipStatus InvalidBindingStatus"
            " IncorrectInstanceStatus",
            "CreateAccount": "OperationDenied.DBStatus OperationDenied.OutofUsage"
            " IncorrectDBInstanceState ConcurrentTaskExceeded LockTimeout",
        }.items()
        for code in codes.split()
    ],
)
def test_what_the_terraform_provider_retries_is_retried(action, code):
    faults = [refusal(code, "Not now.")]

    def meddle(called, handle):
        if called == action and faults:
            raise faults.pop()
        return handle()

    report, called = simulate("eip_slb_ecs" if "Eip" in action else "slb_ecs_rds", meddle)
    assert (report["status"], called.count(action)) == ("success", 2)


def test_a_lost_reply_is_settled_once_its_token_is_no_longer_processing():
    faults = [refusal("OperationFailed.TokenIsProcessing", ""), CallError("NoReply", "", "unknown")]
    made = set()

    def meddle(action, handle):
        result = handle()
        if action == "CreateLoadBalancer":
            made.add(result["LoadBalancerId"])
            if faults:
                raise faults.pop()
        return result

    report, _ = simulate("eip_slb_ecs", meddle)
    assert (report["status"], len(made)) == ("success", 1)


def test_a_database_that_is_busy_for_two_minutes_after_each_change_is_outwaited():
    busy_until = [0.0]

    def meddle(action, handle):
        now = asyncio.get_running_loop().time()
        if action == "DescribeDBInstanceAttribute" and now < busy_until[0]:
            return {"Items": {"DBInstanceAttribute": [{"DBInstanceStatus": "INS_MAINTAINING"}]}}
        if action in ("CreateAccount", "ModifySecurityIps"):
            if now < busy_until[0]:
                raise refusal("OperationDenied.DBInstanceStatus", "It is being changed.")
            busy_until[0] = now + 120
        return handle()

    report, _ = simulate("slb_ecs_rds", meddle)
    assert (report["status"], report["seconds"] > 90 + 2 * 120) == ("success", True)


@pytest.mark.parametrize(
    ("poll", "unready", "awaited"),
    [
        ("DescribeLoadBalancerAttribute", {"LoadBalancerStatus": "inactive"}, "CreateLoadBalancer"),
        ("DescribeEipAddresses", {}, "AllocateEipAddress"),
        ("DescribeLoadBalancerListeners", {"Listeners": []}, "CreateLoadBalancerHTTPListener"),
    ],
)
def test_nothing_is_done_until_it_is_ready(poll, unready, awaited):
    name = "eip_slb_ecs" if "Eip" in poll else "slb_ecs_rds"
    report, _ = simulate(name, lambda action, handle: unready if action == poll else handle())
    assert (report["status"], f"{awaited}: NotReady" in report["error"]) == ("failed", True)


def test_every_one_of_sixty_servers_is_awaited():
    def hide_the_last(action, handle):
        result = handle()
        del result.get("Instances", {}).get("Instance", [])[59:]
        return result

    assert simulate("simple_ecs", Amount=60)[0]["status"] == "success"
    assert "59 of 60 are listed" in simulate("simple_ecs", hide_the_last, Amount=60)[0]["error"]


@pytest.mark.parametrize(
    ("slots", "said"),
    [
        ({"Amount": 21}, "at most 20 servers, and would get 21"),
        ({"Amount": 101}, "1 to 100 servers"),
        ({"RegionId": "cn-beijing"}, "cn-hangzhou-h is not in the region cn-beijing"),
    ],
)
def test_what_cannot_work_is_refused_before_the_first_call(slots, said):
    with pytest.raises(InputError, match=said):
        Run(RunSpec(bundled_plans()["eip_slb_ecs"], slots=slots))


def test_the_simulator_takes_twenty_backend_servers_at_a_time():
    simulator = Simulator(iter(range(0, 10**6, 100)).__next__)
    placed = {"VpcId": simulator.handle("CreateVpc", {})["VpcId"]}
    placed |= simulator.handle(
        "CreateVSwitch", placed | {"ZoneId": "z", "CidrBlock": "172.16.0.0/24"}
    )
    placed |= simulator.handle("CreateSecurityGroup", placed)
    placed |= simulator.handle("CreateLoadBalancer", placed)
    started = simulator.handle(
        "RunInstances", placed | {"InstanceType": "t", "ImageId": "m", "Amount": 21}
    )
    servers = [{"ServerId": server} for server in started["InstanceIdSets"]["InstanceIdSet"]]
    simulator.handle("AddBackendServers", placed | {"BackendServers": json.dumps(servers[:20])})
    with pytest.raises(CallError, match="at most 20"):
        simulator.handle("AddBackendServers", placed | {"BackendServers": json.dumps(servers)})


def test_the_runs_timeout_is_the_sdks(aliyun_keys):
    with SimServer() as server:
        server.answer = lambda *_: time.sleep(0.5) or {}
        backend = BackendSpec("aliyun", server.url).open([], timeout=0.05)
        with pytest.raises(CallError, match="timed out") as caught:
            asyncio.run(backend.call("CreateVpc", {"RegionId": "cn-hangzhou"}))
    assert caught.value.fate == "unknown"


@pytest.mark.parametrize(("scheme", "fate"), [("https", "refused"), ("http", "busy")])
def test_a_request_that_never_left_is_not_in_doubt(aliyun_keys, scheme, fate):
    params = {"RegionId": "cn-hangzhou", "AccountPassword": "open-sesame-1"}
    with SimServer() as server:
        if scheme == "http":
            server.shutdown()
            server.socket.close()
        backend = BackendSpec("aliyun", server.url.replace("http", scheme)).open([])
        with pytest.raises(CallError) as caught:
            asyncio.run(backend.call("CreateAccount", params))
    assert (caught.value.fate, "sesame" in str(caught.value)) == (fate, False)
