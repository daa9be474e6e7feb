"""The registry of the 16 Alibaba Cloud actions in Cloud-IaC-6, and of their status calls.

Parameter names and data flow are the benchmark's (Li, Cheng, Nicholls and Kong; CC BY 4.0).
`WIRE_NAMES` lists those that the real API spells otherwise. The tests hold every request and
response path against the models in Alibaba's product SDKs.
"""

import json
from dataclasses import replace
from typing import Any

from bpop.plan.bindings import Array, Constant, Each, Item, Json, Output, Record, Slot, Source
from executors.backends.aliyun.rules import BUSY_CODES, MAX_SERVERS, AliyunRegistry, check_plan
from executors.backends.registry import Tool, Wait

VERSIONS = {
    "ecs": "2014-05-26",
    "vpc": "2016-04-28",
    "slb": "2014-05-15",
    "rds": "2014-08-15",
    "r-kvstore": "2015-01-01",
}
_RULE_FIELDS = (
    *("IpProtocol", "PortRange", "PortRangeListId", "Policy", "Priority", "NicType", "Description"),
    *("SourceCidrIp", "Ipv6SourceCidrIp", "SourcePortRange", "SourcePrefixListId", "SourceGroupId"),
    *("SourceGroupOwnerAccount", "SourceGroupOwnerId", "DestCidrIp", "Ipv6DestCidrIp"),
)
WIRE_NAMES = {
    "AuthorizeSecurityGroup": {name: f"Permissions.1.{name}" for name in _RULE_FIELDS},
    "RunInstances": {
        "SystemDiskCategory": "SystemDisk.Category",
        "SystemDiskSize": "SystemDisk.Size",
    },
    "CreateDBInstance": {"VpcId": "VPCId"},
}


class _AllRunning(Wait):
    """A new server may be missing from the list while those in it are running."""

    def pending(self, request: dict[str, Any], reply: Any) -> str | None:
        if why := super().pending(request, reply):
            return why
        listed, started = reply["Instances"]["Instance"], json.loads(request["InstanceIds"])
        return (
            None if len(listed) == len(started) else f"{len(listed)} of {len(started)} are listed"
        )


def _of(action: str, *path: str | int) -> Output:
    return Output(action=action, path=path)


def _slot(name: str, default: str | int) -> Slot:
    return Slot(name=name, default=default, type="string" if isinstance(default, str) else "json")


def _tool(service: str, description: str, optional: str = "", **inputs: Any) -> Tool:
    """All `inputs` but the `optional` ones are required. A plain value is a constant."""
    sources: dict[str, Source] = {"RegionId": _slot("RegionId", "cn-hangzhou")}
    for name, value in inputs.items():
        sources[name] = Constant(value=value) if isinstance(value, str | int) else value
    required = tuple(name for name in inputs if name not in optional.split())
    types = {name: _type_of(source) for name, source in sources.items()}
    return Tool(service, description, sources, required, schema={"properties": types})


def _type_of(source: Source) -> dict[str, Any]:
    example = source.default if isinstance(source, Slot) else getattr(source, "value", None)
    return {"type": "integer" if isinstance(example, int) else "string"}


def _creating(tool: Tool, *path: str, token: str = "ClientToken", wait: Wait | None = None) -> Tool:
    return replace(tool, creates=_of("result", *path), token=token, wait=wait)


def _until(ready: str, tool: str, status: Source, **inputs: Source) -> Wait:
    return Wait(tool, {"RegionId": _of("params", "RegionId"), **inputs}, status, ready)


def _status_call(service: str, description: str, required: str, *, many: bool = False) -> Tool:
    one = {"type": "string"}
    types = {"RegionId": one, required: {"type": "array", "items": one} if many else one}
    tool = replace(_tool(service, description), required=(required,), read_only=True)
    return replace(tool, schema={"properties": types})


def _until_address(ready: str, allocation: Source) -> Wait:
    status = _of("poll", "EipAddresses", "EipAddress", 0, "Status")
    return _until(ready, "DescribeEipAddresses", status, AllocationId=allocation)


def _until_listener(ready: str) -> Wait:
    return _until(
        ready,
        "DescribeLoadBalancerListeners",
        _of("poll", "Listeners", 0, "Status"),
        LoadBalancerId=Array(items=(_of("params", "LoadBalancerId"),)),
        ListenerPort=_of("params", "ListenerPort"),
    )


def _until_database_runs(database: Source) -> Wait:
    status = _of("poll", "Items", "DBInstanceAttribute", 0, "DBInstanceStatus")
    return _until("Running", "DescribeDBInstanceAttribute", status, DBInstanceId=database)


def _changing_database(tool: Tool) -> Tool:
    return replace(tool, wait=_until_database_runs(_of("params", "DBInstanceId")))


_VPC = _of("CreateVpc", "VpcId")
_SWITCH = _of("CreateVSwitch", "VSwitchId")
_GROUP = _of("CreateSecurityGroup", "SecurityGroupId")
_BALANCER = _of("CreateLoadBalancer", "LoadBalancerId")
_DATABASE = _of("CreateDBInstance", "DBInstanceId")
_SERVERS = ("InstanceIdSets", "InstanceIdSet")
_ZONE = _slot("ZoneId", "cn-hangzhou-h")
_SUBNET = _slot("SubnetCidr", "10.0.1.0/24")
_PORT = _slot("ListenerPort", 80)

_NETWORK = {
    "CreateVpc": _creating(
        _tool("vpc", "Create a VPC.", "CidrBlock", CidrBlock=_slot("VpcCidr", "10.0.0.0/16")),
        "VpcId",
        wait=_until(
            "Available", "DescribeVpcAttribute", _of("poll", "Status"), VpcId=_of("result", "VpcId")
        ),
    ),
    "CreateVSwitch": _creating(
        _tool("vpc", "Create a subnet in a zone.", VpcId=_VPC, ZoneId=_ZONE, CidrBlock=_SUBNET),
        "VSwitchId",
        wait=_until(
            "Available",
            "DescribeVSwitchAttributes",
            _of("poll", "Status"),
            VSwitchId=_of("result", "VSwitchId"),
        ),
    ),
    "AllocateEipAddress": _creating(
        _tool(
            "vpc",
            "Allocate a public address.",
            "Bandwidth InternetChargeType",
            Bandwidth=_slot("Bandwidth", "5"),
            InternetChargeType="PayByTraffic",
        ),
        "AllocationId",
        wait=_until_address("Available", _of("result", "AllocationId")),
    ),
    "AssociateEipAddress": replace(
        _tool(
            "vpc",
            "Attach a public address to a load balancer.",
            AllocationId=_of("AllocateEipAddress", "AllocationId"),
            InstanceType="SlbInstance",
            InstanceId=_BALANCER,
        ),
        token="ClientToken",
        wait=_until_address("InUse", _of("params", "AllocationId")),
    ),
    "DescribeVpcAttribute": _status_call("vpc", "Read a VPC's status.", "VpcId"),
    "DescribeVSwitchAttributes": _status_call("vpc", "Read a subnet's status.", "VSwitchId"),
    "DescribeEipAddresses": _status_call("vpc", "Read an address's status.", "AllocationId"),
}

_COMPUTE = {
    "CreateSecurityGroup": _creating(
        _tool("ecs", "Create a firewall group.", VpcId=_VPC), "SecurityGroupId"
    ),
    "AuthorizeSecurityGroup": replace(
        _tool(
            "ecs",
            "Open a port in a firewall group.",
            SecurityGroupId=_GROUP,
            IpProtocol="tcp",
            PortRange=_slot("PortRange", "80/80"),
            SourceCidrIp=_slot("SourceCidrIp", "10.0.0.0/8"),
        ),
        token="ClientToken",
    ),
    "RunInstances": _creating(
        _tool(
            "ecs",
            "Start servers.",
            "Amount SystemDiskCategory SystemDiskSize",
            VSwitchId=_SWITCH,
            SecurityGroupId=_GROUP,
            InstanceType=_slot("InstanceType", "ecs.g6.large"),
            ImageId=_slot("ImageId", "aliyun_3_x64_20G_alibase_20240528.vhd"),
            Amount=_slot("Amount", 1),
            SystemDiskCategory="cloud_essd",
            SystemDiskSize=40,
        ),
        *_SERVERS,
        wait=_AllRunning(
            "DescribeInstances",  # a page of DescribeInstanceStatus holds only 50
            {
                "RegionId": _of("params", "RegionId"),
                "InstanceIds": Json(of=_of("result", *_SERVERS)),
                "MaxResults": Constant(value=MAX_SERVERS),
            },
            Each(over=_of("poll", "Instances", "Instance"), make=Item(path=("Status",))),
            "Running",
        ),
    ),
    "DescribeInstances": _status_call(
        "ecs", "Read servers. InstanceIds is a list, encoded as a JSON string.", "InstanceIds"
    ),
    "DescribeInstanceStatus": _status_call(
        "ecs", "Read a list of servers' status.", "InstanceId", many=True
    ),
}

_BALANCING = {
    "CreateLoadBalancer": _creating(
        _tool(
            "slb",
            "Create a load balancer.",
            "AddressType InstanceChargeType",
            VSwitchId=_SWITCH,
            AddressType="intranet",
            InstanceChargeType="PayByCLCU",  # the default, PayBySpec, is no longer sold
        ),
        "LoadBalancerId",
        wait=_until(
            "active",
            "DescribeLoadBalancerAttribute",
            _of("poll", "LoadBalancerStatus"),
            LoadBalancerId=_of("result", "LoadBalancerId"),
        ),
    ),
    "CreateLoadBalancerHTTPListener": replace(
        _tool(
            "slb",
            "Add a stopped HTTP listener to a load balancer.",
            LoadBalancerId=_BALANCER,
            ListenerPort=_PORT,
            BackendServerPort=_slot("BackendServerPort", 80),
            HealthCheck="off",
        ),
        wait=_until_listener("stopped"),
    ),
    "StartLoadBalancerListener": replace(
        _tool(
            "slb",
            "Start a listener.",
            "ListenerProtocol",
            LoadBalancerId=_BALANCER,
            ListenerPort=_PORT,
            ListenerProtocol="http",
        ),
        after=("CreateLoadBalancerHTTPListener",),
        wait=_until_listener("running"),
    ),
    "AddBackendServers": _tool(
        "slb",
        "Put servers behind a load balancer. BackendServers is a list, encoded as a JSON string.",
        LoadBalancerId=_BALANCER,
        BackendServers=Json(
            of=Each(
                over=_of("RunInstances", *_SERVERS),
                make=Record(fields={"ServerId": Item(), "Weight": Constant(value=100)}),
            )
        ),
    ),
    "DescribeLoadBalancerAttribute": _status_call(
        "slb", "Read a load balancer's status.", "LoadBalancerId"
    ),
    "DescribeLoadBalancerListeners": _status_call(
        "slb", "Read the listeners of load balancers.", "LoadBalancerId", many=True
    ),
}

_STORAGE = {
    "CreateDBInstance": _creating(
        _tool(
            "rds",
            "Create a MySQL database.",
            "InstanceNetworkType ZoneId",
            Engine="MySQL",
            EngineVersion=_slot("EngineVersion", "8.0"),
            DBInstanceClass=_slot("DBInstanceClass", "mysql.n2.medium.1"),
            DBInstanceStorage=_slot("DBInstanceStorage", 20),
            DBInstanceNetType="Intranet",
            InstanceNetworkType="VPC",
            SecurityIPList="127.0.0.1",
            PayType="Postpaid",
            VpcId=_VPC,
            VSwitchId=_SWITCH,
            ZoneId=_ZONE,
        ),
        "DBInstanceId",
        wait=_until_database_runs(_of("result", "DBInstanceId")),
    ),
    "CreateAccount": _changing_database(
        _tool(
            "rds",
            "Create a database account.",
            DBInstanceId=_DATABASE,
            AccountName=_slot("AccountName", "app"),
            AccountPassword=Slot(name="AccountPassword", secret=True),
        )
    ),
    "ModifySecurityIps": _changing_database(
        _tool("rds", "Set who may reach a database.", DBInstanceId=_DATABASE, SecurityIps=_SUBNET)
    ),
    "DescribeDBInstanceAttribute": _status_call("rds", "Read a database's status.", "DBInstanceId"),
    "CreateInstance": _creating(
        _tool(
            "r-kvstore",
            "Create a Redis cache.",
            "ChargeType NetworkType ZoneId",
            InstanceClass=_slot("RedisClass", "redis.master.small.default"),
            VpcId=_VPC,
            VSwitchId=_SWITCH,
            ZoneId=_ZONE,
            ChargeType="PostPaid",
            NetworkType="VPC",
        ),
        "InstanceId",
        token="Token",
        wait=_until(
            "Normal",
            "DescribeInstanceAttribute",
            _of("poll", "Instances", "DBInstanceAttribute", 0, "InstanceStatus"),
            InstanceId=_of("result", "InstanceId"),
        ),
    ),
    "DescribeInstanceAttribute": replace(
        _tool("r-kvstore", "Read a Redis cache.", InstanceId=_of("CreateInstance", "InstanceId")),
        read_only=True,
    ),
}

REGISTRY = AliyunRegistry(
    _NETWORK | _COMPUTE | _BALANCING | _STORAGE,
    BUSY_CODES,
    not_yet_codes=("*.NotFound",),
    check=check_plan,
)
