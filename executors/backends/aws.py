"""AWS, through boto3. Tested against moto, not a live account.

Any operation is an action: `ec2:CreateVpc`, `ec2.create_vpc` or, for the services in `SEARCHED`, a
bare `CreateVpc`. Parameters and idempotency tokens come from botocore's own models.
"""

import json
import os
import re
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import boto3
import botocore.session
from botocore import exceptions, xform_name
from botocore.config import Config

from bpop.bindings import Array, Each, Inputs, Item, Output, Source
from bpop.errors import InputError
from executors.backends import Backend
from executors.registry import CallError, Registry, Tool, Wait
from executors.threads import in_thread

SEARCHED = ("ec2", "elbv2", "rds", "s3", "iam")
BUSY_CODES = (
    *("Throttling*", "*Throttled*", "RequestLimitExceeded", "TooManyRequests*", "SlowDown"),
    *("ServiceUnavailable", "Unavailable", "PriorRequestNotComplete"),
)


def _result(*path: str | int) -> Output:
    return Output(action="result", path=path)


def _poll(*path: str | int) -> Output:
    return Output(action="poll", path=path)


def _among(parameter: str, identifier: Source) -> Inputs:
    return {parameter: Array(items=(identifier,))}


_VPC, _SUBNET = _result("Vpc", "VpcId"), _result("Subnet", "SubnetId")
_INSTANCES = Each(over=_result("Instances"), make=Item(path=("InstanceId",)))
_BALANCER = _result("LoadBalancers", 0, "LoadBalancerArn")
_DATABASE = _result("DBInstance", "DBInstanceIdentifier")
_CREATES: dict[str, Source] = {
    "ec2:CreateVpc": _VPC,
    "ec2:CreateSubnet": _SUBNET,
    "ec2:CreateSecurityGroup": _result("GroupId"),
    "ec2:RunInstances": _INSTANCES,
    "elbv2:CreateLoadBalancer": _BALANCER,
    "elbv2:CreateTargetGroup": _result("TargetGroups", 0, "TargetGroupArn"),
    "elbv2:CreateListener": _result("Listeners", 0, "ListenerArn"),
    "rds:CreateDBInstance": _DATABASE,
}
_WAITS = {
    "ec2:CreateVpc": Wait(
        "ec2:DescribeVpcs", _among("VpcIds", _VPC), _poll("Vpcs", 0, "State"), "available"
    ),
    "ec2:CreateSubnet": Wait(
        "ec2:DescribeSubnets",
        _among("SubnetIds", _SUBNET),
        _poll("Subnets", 0, "State"),
        "available",
    ),
    "ec2:RunInstances": Wait(
        "ec2:DescribeInstances",
        {"InstanceIds": _INSTANCES},
        Each(over=_poll("Reservations", 0, "Instances"), make=Item(path=("State", "Name"))),
        "running",
        broken=("shutting-down", "terminated", "stopping"),
    ),
    "elbv2:CreateLoadBalancer": Wait(
        "elbv2:DescribeLoadBalancers",
        _among("LoadBalancerArns", _BALANCER),
        _poll("LoadBalancers", 0, "State", "Code"),
        "active",
        broken=("failed",),
    ),
    "rds:CreateDBInstance": Wait(
        "rds:DescribeDBInstances",
        {"DBInstanceIdentifier": _DATABASE},
        _poll("DBInstances", 0, "DBInstanceStatus"),
        "available",
        broken=("deleted", "deleting", "failed", "incompatible-parameters"),
    ),
}


class AwsBackend(Backend):
    is_cloud = True

    def __init__(
        self, tools: Iterable[str], endpoint: str | None, region: str | None, timeout: float = 300.0
    ) -> None:
        self.registry = aws_registry(tools)
        # Looking for an instance role asks a metadata address. Users who want that set it to false.
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
        options = Config(
            retries={"total_max_attempts": 1}, max_pool_connections=50, read_timeout=timeout
        )
        try:
            session = boto3.Session(region_name=region or os.environ.get("AWS_REGION"))
            if not (credentials := session.get_credentials()):
                raise InputError(
                    "no AWS credentials: set AWS_PROFILE, or AWS_ACCESS_KEY_ID and so on"
                )
            self.region = session.region_name
            self.secrets = tuple(filter(None, credentials.get_frozen_credentials()[:3]))
            self._clients = {
                service: session.client(service, endpoint_url=endpoint, config=options)
                for service in {tool.service for tool in self.registry.tools.values()}
            }
        except exceptions.NoRegionError:
            raise InputError("no AWS region: pass --region, or set AWS_DEFAULT_REGION") from None
        except (exceptions.BotoCoreError, exceptions.ClientError, ValueError) as error:
            raise InputError(str(error)) from None

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        service, operation = _locate(tool) or ("", "")
        try:
            method = getattr(self._clients[service], xform_name(operation))
            reply = await in_thread(partial(method, **params))
        except exceptions.ClientError as error:
            detail, status = error.response["Error"], error.response["ResponseMetadata"]
            code, message = detail.get("Code") or "Unknown", detail.get("Message") or ""
            raise self.registry.error(code, message, status["HTTPStatusCode"]) from None
        except exceptions.ParamValidationError as error:
            raise CallError("InvalidParameter", str(error)) from None
        except (exceptions.EndpointConnectionError, exceptions.ConnectTimeoutError):
            raise CallError("ConnectionFailed", "could not reach the service", "busy") from None
        except Exception as error:
            raise CallError("NoReply", type(error).__name__, "unknown") from None
        reply.pop("ResponseMetadata", None)
        return json.loads(json.dumps(reply, default=str))


def aws_registry(names: Iterable[str]) -> Registry:
    tools = {}
    for name in names:
        if not (found := _locate(name)):
            raise InputError(f"unknown action {name!r}; on AWS, write one as in ec2:CreateVpc")
        tools[name] = _describe(*found)
        if wait := tools[name].wait:
            tools[wait.tool] = _describe(*wait.tool.split(":"))
    return Registry(tools, BUSY_CODES, not_yet_codes=("*NotFound*",))


def _describe(service: str, operation: str) -> Tool:
    shape = _model(service).operation_model(operation).input_shape
    members = shape.members if shape else {}
    tokens = [name for name, member in members.items() if member.metadata.get("idempotencyToken")]
    return Tool(
        service=service,
        description=f"{service} {operation}",
        required=tuple(shape.required_members) if shape else (),
        accepted=tuple(members),
        token=tokens[0] if tokens else None,
        read_only=operation.startswith(("Describe", "List", "Get", "Head")),
        creates=_CREATES.get(f"{service}:{operation}"),
        wait=_WAITS.get(f"{service}:{operation}"),
    )


@cache
def _locate(name: str) -> tuple[str, str] | None:
    """The service and the operation that `name` stands for."""
    *service, written = re.split(r"[:.]", name, maxsplit=1)
    for candidate in service or SEARCHED:
        try:
            operations = _model(candidate).operation_names
        except exceptions.DataNotFoundError:
            return None
        for operation in operations:
            if written in (operation, xform_name(operation)):
                return candidate, operation
    return None


@cache
def _model(service: str) -> Any:
    return botocore.session.get_session().get_service_model(service)
