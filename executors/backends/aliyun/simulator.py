"""A stateful model of the Alibaba Cloud actions in `aliyun_api`.

It enforces some of the real API's rules: ids must exist, resources must be ready, quotas, batch
limits and page sizes hold, and a token replays its first result. It knows nothing of any scenario's
graph. Delays and quotas are plausible, not measured.
"""

import hashlib
import ipaddress
import json
from collections.abc import Callable
from typing import Any, NamedTuple

from bpop.files.text import embedded_json
from executors.backends.aliyun.api import REGISTRY
from executors.backends.aliyun.rules import MAX_BACKEND_SERVERS, MAX_SERVERS
from executors.backends.registry import CallError

Params = dict[str, Any]
Resource = dict[str, Any]


class Kind(NamedTuple):
    seconds: float  # until it is usable
    statuses: tuple[str, str]  # before and after
    missing: str  # error codes
    unready: str = ""
    quota: int = 1000
    over_quota: str = "QuotaExceeded"


KINDS = {
    "vpc": Kind(
        2,
        ("Pending", "Available"),
        "InvalidVpcId.NotFound",
        "IncorrectVpcStatus",
        10,
        "QuotaExceeded.Vpc",
    ),
    "vsw": Kind(2, ("Pending", "Available"), "InvalidVSwitchId.NotFound", "IncorrectVSwitchStatus"),
    "sg": Kind(0, ("", ""), "InvalidSecurityGroupId.NotFound", quota=100),
    "i": Kind(25, ("Starting", "Running"), "InvalidInstanceId.NotFound", "IncorrectInstanceStatus"),
    "lb": Kind(0, ("", "active"), "InvalidLoadBalancerId.NotFound", quota=30),
    "eip": Kind(0, ("", "Available"), "InvalidAllocationId.NotFound", "", 20, "QuotaExceeded.Eip"),
    "rm": Kind(
        90,
        ("Creating", "Running"),
        "InvalidDBInstanceId.NotFound",
        "OperationDenied.DBInstanceStatus",
    ),
    "r": Kind(45, ("Creating", "Normal"), "InvalidInstanceId.NotFound"),
}
WAITS = {
    "CreateVpc": KINDS["vpc"].seconds,
    "CreateVSwitch": KINDS["vsw"].seconds,
    "RunInstances": KINDS["i"].seconds,
    "CreateDBInstance": KINDS["rm"].seconds,
    "CreateInstance": KINDS["r"].seconds,
    "AssociateEipAddress": 3,
}


class Simulator:
    """`state` is plain JSON. `clock` gives simulated seconds."""

    def __init__(self, clock: Callable[[], float], seed: int = 0, quota_scale: float = 1) -> None:
        self._clock, self._seed, self._quota_scale = clock, seed, quota_scale
        self.state: dict[str, Any] = {"resources": {}, "tokens": {}, "requests": 0}

    def handle(self, action: str, params: Params) -> Params:
        if action not in REGISTRY.tools:
            raise refusal("InvalidAction.NotFound", f"There is no action {action}.")
        tool = REGISTRY.tools[action]
        for name in tool.required:
            if params.get(name) in (None, ""):
                raise refusal("MissingParameter", f"The parameter {name} is required.")
        self.state["requests"] += 1
        request = {"RequestId": self._unique("request", 32).upper()}
        if not (token := params.get(tool.token or "")):
            return request | getattr(self, action)(params)

        fingerprint = hashlib.sha256(json.dumps(params, sort_keys=True).encode()).hexdigest()
        if (key := f"{action}/{token}") not in self.state["tokens"]:
            self.state["tokens"][key] = fingerprint, getattr(self, action)(params)
        first, result = self.state["tokens"][key]
        if first != fingerprint:
            raise refusal("IdempotentParameterMismatch", "This token came with other parameters.")
        return request | result

    def resources(self, kind: str) -> list[Resource]:
        return [r for r in self.state["resources"].values() if r["kind"] == kind]

    def CreateVpc(self, params: Params) -> Params:
        block = _network(params.get("CidrBlock", "172.16.0.0/12"))
        vpc = self._create("vpc", params, cidr=str(block))
        extras = {"VRouterId": "vrt", "RouteTableId": "vtb", "ResourceGroupId": "rg"}
        return {"VpcId": vpc, **{name: f"{p}-{self._unique(p)}" for name, p in extras.items()}}

    def CreateVSwitch(self, params: Params) -> Params:
        vpc, block = self._usable("vpc", params, "VpcId"), _network(params["CidrBlock"])
        if not str(params["ZoneId"]).startswith(vpc["region"]):
            raise refusal("InvalidZoneId.NotFound", "The zone is not in the VPC's region.")
        if not block.subnet_of(_network(vpc["cidr"])):
            raise refusal("InvalidCidrBlock.Malformed", "The block is not inside the VPC's.")
        siblings = (other for other in self.resources("vsw") if other["vpc"] == vpc["id"])
        if any(block.overlaps(_network(other["cidr"])) for other in siblings):
            raise refusal("InvalidCidrBlock.Overlapped", "The block overlaps another switch's.")
        return {"VSwitchId": self._create("vsw", params, vpc=vpc["id"], cidr=str(block))}

    def CreateSecurityGroup(self, params: Params) -> Params:
        vpc = self._usable("vpc", params, "VpcId")
        return {"SecurityGroupId": self._create("sg", params, vpc=vpc["id"], rules=[])}

    def AuthorizeSecurityGroup(self, params: Params) -> Params:
        group = self._usable("sg", params, "SecurityGroupId")
        rule = {"ports": params["PortRange"], "source": str(_network(params["SourceCidrIp"]))}
        group["rules"].append(rule | {"request": self.state["requests"]})
        return {}

    def RunInstances(self, params: Params) -> Params:
        switch = self._usable("vsw", params, "VSwitchId")
        group = self._usable("sg", params, "SecurityGroupId")
        if group["vpc"] != switch["vpc"]:
            raise refusal("InvalidParameter.Mismatch", "The group and the switch are in two VPCs.")
        amount = _integer(params, "Amount", MAX_SERVERS) if "Amount" in params else 1
        self._check_quota("i", amount)
        placed = {"vpc": switch["vpc"], "group": group["id"]}
        servers = [self._create("i", params, **placed) for _ in range(amount)]
        return {"InstanceIdSets": {"InstanceIdSet": servers}}

    def CreateLoadBalancer(self, params: Params) -> Params:
        switch = self._usable("vsw", params, "VSwitchId")
        balancer = self._create("lb", params, vpc=switch["vpc"], listeners={}, servers={})
        return {
            "LoadBalancerId": balancer,
            "LoadBalancerName": f"auto_named_slb_{self._unique('name', 6)}",
            "Address": self._address(switch["cidr"]),
            "VpcId": switch["vpc"],
        }

    def CreateLoadBalancerHTTPListener(self, params: Params) -> Params:
        listeners = self._usable("lb", params, "LoadBalancerId")["listeners"]
        if (port := str(_integer(params, "ListenerPort", 65535))) in listeners:
            raise refusal("ListenerAlreadyExists", "That port has a listener.")
        listeners[port] = "stopped"
        return {}

    def StartLoadBalancerListener(self, params: Params) -> Params:
        listeners = self._usable("lb", params, "LoadBalancerId")["listeners"]
        if (port := str(_integer(params, "ListenerPort", 65535))) not in listeners:
            raise refusal("ListenerNotFound", "That port has no listener.")
        listeners[port] = "running"
        return {}

    def AddBackendServers(self, params: Params) -> Params:
        balancer, text = self._usable("lb", params, "LoadBalancerId"), params["BackendServers"]
        servers = embedded_json(text) if isinstance(text, str) else None
        if not isinstance(servers, list) or not all(isinstance(s, dict) for s in servers):
            raise refusal("InvalidParameter", "BackendServers must be a list in a JSON string.")
        if len(servers) > MAX_BACKEND_SERVERS:
            raise refusal("TooManyBackendServers", f"Add at most {MAX_BACKEND_SERVERS} at a time.")
        added = {self._usable("i", s, "ServerId")["id"]: s.get("Weight", 100) for s in servers}
        balancer["servers"] |= added
        listed = [{"ServerId": i, "Weight": weight} for i, weight in balancer["servers"].items()]
        return {"LoadBalancerId": balancer["id"], "BackendServers": {"BackendServer": listed}}

    def AllocateEipAddress(self, params: Params) -> Params:
        allocation = self._create("eip", params, target=None)
        return {"AllocationId": allocation, "EipAddress": self._address("203.0.113.0/24")}

    def AssociateEipAddress(self, params: Params) -> Params:
        address = self._usable("eip", params, "AllocationId")
        kind = "lb" if params["InstanceType"] == "SlbInstance" else "i"
        target = self._usable(kind, params, "InstanceId")
        if address["target"]:
            raise refusal("IncorrectEipStatus", "The address is in use.")
        address |= {
            "target": target["id"],
            "attached_at": self._clock() + WAITS["AssociateEipAddress"],
        }
        return {}

    def CreateDBInstance(self, params: Params) -> Params:
        database = self._create("rm", params, vpc=self._placed(params), accounts=[], allowed=None)
        return {
            "DBInstanceId": database,
            "OrderId": str(int(self._unique("order", 12), 16)),
            "ConnectionString": f"{database}.mysql.rds.example",
            "Port": "3306",
        }

    def CreateAccount(self, params: Params) -> Params:
        accounts = self._usable("rm", params, "DBInstanceId")["accounts"]
        if params["AccountName"] in accounts:
            raise refusal("InvalidAccountName.Duplicate", "That account exists.")
        if not 8 <= len(str(params["AccountPassword"])) <= 32:
            raise refusal("InvalidAccountPassword.Malformed", "Use 8 to 32 characters.")
        accounts.append(params["AccountName"])
        return {}

    def ModifySecurityIps(self, params: Params) -> Params:
        database = self._usable("rm", params, "DBInstanceId")
        database["allowed"] = {"ips": params["SecurityIps"], "request": self.state["requests"]}
        return {}

    def CreateInstance(self, params: Params) -> Params:
        cache = self._create("r", params, vpc=self._placed(params), switch=params["VSwitchId"])
        return _cache_summary(cache)

    def DescribeInstanceAttribute(self, params: Params) -> Params:
        cache = self._find("r", params, "InstanceId")
        details = {
            "InstanceStatus": self._status(cache),
            "InstanceType": "Redis",
            "Engine": "Redis",
        }
        details |= {"VpcId": cache["vpc"], "VSwitchId": cache["switch"]}
        return {"Instances": {"DBInstanceAttribute": [_cache_summary(cache["id"]) | details]}}

    def DescribeVpcAttribute(self, params: Params) -> Params:
        return {"Status": self._status(self._find("vpc", params, "VpcId"))}

    def DescribeVSwitchAttributes(self, params: Params) -> Params:
        return {"Status": self._status(self._find("vsw", params, "VSwitchId"))}

    def DescribeInstances(self, params: Params) -> Params:
        size = _integer(params, "MaxResults", 100) if "MaxResults" in params else 10
        servers = self._servers(embedded_json(str(params["InstanceIds"])), params)
        return {"Instances": {"Instance": servers[:size]}, "TotalCount": len(servers)}

    def DescribeInstanceStatus(self, params: Params) -> Params:
        size = _integer(params, "PageSize", 50) if "PageSize" in params else 10
        servers = self._servers(params["InstanceId"], params)
        return {"InstanceStatuses": {"InstanceStatus": servers[:size]}, "TotalCount": len(servers)}

    def DescribeLoadBalancerAttribute(self, params: Params) -> Params:
        return {"LoadBalancerStatus": self._status(self._find("lb", params, "LoadBalancerId"))}

    def DescribeLoadBalancerListeners(self, params: Params) -> Params:
        listeners = [
            {"LoadBalancerId": balancer["id"], "ListenerPort": int(port), "Status": status}
            for balancer in self._find_all("lb", params["LoadBalancerId"], params)
            for port, status in balancer["listeners"].items()
            if port == str(params.get("ListenerPort", port))
        ]
        return {"Listeners": listeners}

    def DescribeEipAddresses(self, params: Params) -> Params:
        address, status = self._find("eip", params, "AllocationId"), "Available"
        if address["target"]:
            status = "InUse" if self._clock() >= address["attached_at"] else "Associating"
        return {"EipAddresses": {"EipAddress": [{"AllocationId": address["id"], "Status": status}]}}

    def DescribeDBInstanceAttribute(self, params: Params) -> Params:
        status = self._status(self._find("rm", params, "DBInstanceId"))
        return {"Items": {"DBInstanceAttribute": [{"DBInstanceStatus": status}]}}

    def _create(self, kind: str, params: Params, **details: Any) -> str:
        self._check_quota(kind, 1)
        identifier = f"{kind}-{self._unique(kind)}"
        self.state["resources"][identifier] = details | {
            "id": identifier,
            "kind": kind,
            "region": str(params.get("RegionId", "")),
            "request": self.state["requests"],
            "ready_at": self._clock() + KINDS[kind].seconds,
        }
        return identifier

    def _check_quota(self, kind: str, more: int) -> None:
        if len(self.resources(kind)) + more > KINDS[kind].quota * self._quota_scale:
            raise refusal(KINDS[kind].over_quota, "The account's quota is used up.")

    def _find(self, kind: str, params: Params, name: str) -> Resource:
        found = self.state["resources"].get(str(params.get(name)))
        region = params.get("RegionId")
        if not found or found["kind"] != kind or region not in (None, found["region"]):
            raise refusal(KINDS[kind].missing, f"The {name} does not exist in this region.")
        return found

    def _find_all(self, kind: str, identifiers: Any, params: Params) -> list[Resource]:
        if not isinstance(identifiers, list):
            raise refusal("InvalidParameter", "The ids must be a list.")
        return [self._find(kind, params | {"id": one}, "id") for one in identifiers]

    def _servers(self, identifiers: Any, params: Params) -> list[Params]:
        servers = self._find_all("i", identifiers, params)
        return [{"InstanceId": s["id"], "Status": self._status(s)} for s in servers]

    def _usable(self, kind: str, params: Params, name: str) -> Resource:
        found = self._find(kind, params, name)
        if self._clock() < found["ready_at"]:
            raise refusal(KINDS[kind].unready, f"The {name} is not ready yet.")
        return found

    def _placed(self, params: Params) -> str:
        """The VPC that `params` name, which must hold their switch."""
        vpc = self._usable("vpc", params, "VpcId")
        if self._usable("vsw", params, "VSwitchId")["vpc"] != vpc["id"]:
            raise refusal("InvalidVSwitchId.Mismatch", "The switch is in another VPC.")
        return str(vpc["id"])

    def _status(self, resource: Resource) -> str:
        return KINDS[resource["kind"]].statuses[self._clock() >= resource["ready_at"]]

    def _address(self, cidr: str) -> str:
        block = _network(cidr)
        return str(block[int(self._unique("address"), 16) % block.num_addresses])

    def _unique(self, purpose: str, length: int = 16) -> str:
        material = f"{self._seed}/{self.state['requests']}/{len(self.state['resources'])}/{purpose}"
        return hashlib.sha256(material.encode()).hexdigest()[:length]


def refusal(code: str, message: str) -> CallError:
    return REGISTRY.error(code, message, 400)


def _cache_summary(cache: str) -> Params:
    domain = f"{cache}.redis.rds.example"
    return {"InstanceId": cache, "InstanceName": cache, "ConnectionDomain": domain, "Port": 6379}


def _network(text: Any) -> ipaddress.IPv4Network:
    try:
        return ipaddress.IPv4Network(str(text))
    except ValueError:
        raise refusal("InvalidCidrBlock.Malformed", f"{text} is not a CIDR block.") from None


def _integer(params: Params, name: str, most: int) -> int:
    if not (str(params[name]).isdecimal() and 1 <= int(params[name]) <= most):
        raise refusal("InvalidParameter", f"{name} must be from 1 to {most}.")
    return int(params[name])
