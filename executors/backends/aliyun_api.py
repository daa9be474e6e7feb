"""The registry of the 16 Alibaba Cloud actions in Cloud-IaC-6, and of their status calls.

Parameter names and data flow are the benchmark's (Li, Cheng, Nicholls and Kong; CC BY 4.0).
`WIRE_NAMES` lists the few that the real API spells otherwise.
"""

from dataclasses import replace
from typing import Any

from bpop.bindings import Constant, Each, Item, Json, Output, Record, Slot, Source
from executors.registry import Registry, Tool, Wait

VERSIONS = {
    "ecs": "2014-05-26",
    "vpc": "2016-04-28",
    "slb": "2014-05-15",
    "rds": "2014-08-15",
    "r-kvstore": "2015-01-01",
}
WIRE_NAMES = {
    "RunInstances": {
        "SystemDiskCategory": "SystemDisk.Category",
        "SystemDiskSize": "SystemDisk.Size",
    },
    "CreateDBInstance": {"VpcId": "VPCId"},
}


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
    return Tool(service, description, sources, required)


def _creating(tool: Tool, *path: str, token: str = "ClientToken", wait: Wait | None = None) -> Tool:
    return replace(tool, creates=_of("result", *path), token=token, wait=wait)


def _until(ready: str, tool: str, status: Source, **inputs: Source) -> Wait:
    return Wait(tool, {"RegionId": _of("params", "RegionId"), **inputs}, status, ready)


def _status_call(service: str, description: str, *required: str) -> Tool:
    return replace(_tool(service, description), required=required, read_only=True)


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
        wait=_until(
            "InUse",
            "DescribeEipAddresses",
            _of("poll", "EipAddresses", "EipAddress", 0, "Status"),
            AllocationId=_of("params", "AllocationId"),
        ),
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
        wait=_until(
            "Running",
            "DescribeInstanceStatus",
            Each(
                over=_of("poll", "InstanceStatuses", "InstanceStatus"), make=Item(path=("Status",))
            ),
            InstanceId=_of("result", *_SERVERS),
            PageSize=Constant(value=50),
        ),
    ),
    "DescribeInstanceStatus": _status_call("ecs", "Read a list of servers' status.", "InstanceId"),
}

_BALANCING = {
    "CreateLoadBalancer": _creating(
        _tool(
            "slb",
            "Create a load balancer.",
            "AddressType LoadBalancerSpec",
            VSwitchId=_SWITCH,
            AddressType="intranet",
            LoadBalancerSpec=_slot("LoadBalancerSpec", "slb.s1.small"),
        ),
        "LoadBalancerId",
    ),
    "CreateLoadBalancerHTTPListener": _tool(
        "slb",
        "Add a stopped HTTP listener to a load balancer.",
        LoadBalancerId=_BALANCER,
        ListenerPort=_PORT,
        BackendServerPort=_slot("BackendServerPort", 80),
        HealthCheck="off",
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
        wait=_until(
            "Running",
            "DescribeDBInstanceAttribute",
            _of("poll", "Items", "DBInstanceAttribute", 0, "DBInstanceStatus"),
            DBInstanceId=_of("result", "DBInstanceId"),
        ),
    ),
    "CreateAccount": _tool(
        "rds",
        "Create a database account.",
        DBInstanceId=_DATABASE,
        AccountName=_slot("AccountName", "app"),
        AccountPassword=Slot(name="AccountPassword", secret=True),
    ),
    "ModifySecurityIps": _tool(
        "rds", "Set who may reach a database.", DBInstanceId=_DATABASE, SecurityIps=_SUBNET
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

REGISTRY = Registry(
    _NETWORK | _COMPUTE | _BALANCING | _STORAGE,
    busy_codes=(
        "Throttling*",
        "ServiceUnavailable",
        "SystemBusy",
        "OperationBusy",
        "OperationConflict",
        "TaskConflict",
        "ServiceIsConfiguring",
        "BackendServer.configuring",
        "OperationDenied.DBInstanceStatus",
        "IncorrectVSwitchStatus",  # a VPC makes one switch at a time
        "IdempotentProcessing",
    ),
    not_yet_codes=("*.NotFound",),
)
