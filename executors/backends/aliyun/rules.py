"""Alibaba Cloud's rules beyond the shape of a call: what to retry, and what can never work.

The codes are those that Alibaba's Terraform provider retries for these actions.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bpop.errors import InputError
from bpop.plan.bindings import Unbound, resolve
from bpop.plan.model import Plan
from bpop.plan.values import decoded
from executors.backends.registry import CallError, Registry

MAX_SERVERS = 100  # of one RunInstances
MAX_BACKEND_SERVERS = 20  # of one AddBackendServers

# A resource that is changing state may take minutes, where a lock is gone in seconds.
_STATE_PAUSE = 20.0
_STATE_CODES = (
    *("IncorrectEipStatus", "IncorrectInstanceStatus", "InvalidBindingStatus"),
    *("OperationDenied.DBInstanceStatus", "OperationDenied.DBStatus", "IncorrectDBInstanceState"),
    *("OperationDenied.OutofUsage", "ConcurrentTaskExceeded", "FrequentPurchase.EIP"),
)
BUSY_CODES = (
    *("Throttling*", "ServiceUnavailable", "SystemBusy", "OperationBusy"),
    *("OperationConflict", "TaskConflict", "LockTimeout", "OperationFailed.DistibuteLock"),  # sic
    *("ServiceIsConfiguring", "ServiceIsStopping", "BackendServer.configuring"),
    "OperationFailed.ListenerStatusNotSupport",
    # A VPC makes one switch at a time.
    *("IncorrectVSwitchStatus", "IncorrectStatus", "InvalidStatus.RouteEntry"),
    # An earlier attempt with the same token is still under way.
    *("IdempotentProcessing", "LastTokenProcessing", "OperationFailed.TokenIsProcessing"),
    "OperationFailed.IdempotentTokenProcessing",
    *_STATE_CODES,
)
_ZONE = re.compile(r"[a-z]{2}-[a-z]+-.+")


class AliyunRegistry(Registry):
    def error(self, code: str, message: str, http_status: int) -> CallError:
        if code in _STATE_CODES:
            return CallError(code, message, "busy", _STATE_PAUSE)
        return super().error(code, message, http_status)


def check_plan(plan: Plan, slots: Mapping[str, Any]) -> None:
    """Refuse now what the API would refuse once other resources exist, and are being billed."""
    results: dict[str, Any] = {}  # stand-ins, with as many servers as each step will start

    def value(action: str, parameter: str) -> Any:
        with suppress(KeyError, Unbound):
            return resolve(plan.inputs[action][parameter], results, slots)
        return None

    for action in plan.actions:
        region, zone = value(action, "RegionId"), str(value(action, "ZoneId"))
        if region and _ZONE.fullmatch(zone) and not zone.startswith(str(region)):
            raise InputError(
                f"the zone {zone} is not in the region {region}; pass --set ZoneId=..."
            )
        amount = str(value(action, "Amount"))
        if plan.tool(action) == "RunInstances" and amount.isdecimal():
            if not 1 <= int(amount) <= MAX_SERVERS:
                raise InputError(f"{action} starts 1 to {MAX_SERVERS} servers, not {amount}")
            servers = [f"i-{number}" for number in range(int(amount))]
            results[action] = {"InstanceIdSets": {"InstanceIdSet": servers}}
    for action in (a for a in plan.actions if plan.tool(a) == "AddBackendServers"):
        servers = decoded(value(action, "BackendServers"))
        if isinstance(servers, list) and len(servers) > MAX_BACKEND_SERVERS:
            raise InputError(
                f"{action} takes at most {MAX_BACKEND_SERVERS} servers, and would get "
                f"{len(servers)}; lower Amount, or write a plan that adds them in several steps"
            )
