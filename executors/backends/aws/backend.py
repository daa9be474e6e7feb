"""AWS, through boto3. Tested against moto, not a live account.

A result is whole or the call fails: every page of a list, and every byte of a stream.
"""

import os
import re
import threading
from collections.abc import Iterable
from contextlib import closing
from functools import partial, reduce
from operator import iadd
from typing import Any

import boto3
from botocore import exceptions, xform_name
from botocore.config import Config
from botocore.model import Shape
from botocore.utils import set_value_from_jmespath

from bpop.errors import InputError
from executors.backends import Backend
from executors.backends.aws.api import BUSY_CODES as BUSY_CODES
from executors.backends.aws.api import SEARCHED as SEARCHED
from executors.backends.aws.api import aws_registry as aws_registry
from executors.backends.aws.api import operation_of, paging_parameters
from executors.backends.aws.errors import FreshIds, check_done, classify
from executors.backends.conversion import from_json, to_json
from executors.backends.network import CONNECT_TIMEOUT
from executors.backends.registry import CallError
from executors.backends.threads import in_thread

MAX_RESULT_BYTES = 16 * 2**20  # a result is held in memory, and written to the journal
MAX_PAGES = 1000

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class _TooLarge(Exception):
    pass


class AwsBackend(Backend):
    is_cloud = True

    def __init__(
        self, tools: Iterable[str], endpoint: str | None, region: str | None, timeout: float = 300.0
    ) -> None:
        self.registry = aws_registry(tools)
        self._fresh, self._request = FreshIds(), threading.local()
        # Looking for an instance role asks a metadata address. Users who want that set it to false.
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
        options = Config(
            retries={"total_max_attempts": 1},
            max_pool_connections=50,
            connect_timeout=CONNECT_TIMEOUT,
            read_timeout=timeout,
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
        for client in self._clients.values():
            client.meta.events.register("before-send", self._note_sending)

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        try:
            result = await in_thread(partial(self._call, tool, params))
        except CallError as error:
            if error.fate == "refused" and self._fresh.explain(error, params):
                raise CallError(error.code, error.message, "busy") from None
            raise
        self._fresh.note(operation_of(tool), params, result)
        check_done(result, read_only=self.registry.tools[tool].read_only)
        return result

    def _call(self, tool: str, params: dict[str, Any]) -> Any:
        self._request.sent = False
        try:
            reply = self._fetch(tool, params)
            reply.pop("ResponseMetadata", None)
            return to_json({k: _read(v) if hasattr(v, "read") else v for k, v in reply.items()})
        except _TooLarge:
            limit = f"its result is over {MAX_RESULT_BYTES // 2**20} MB or {MAX_PAGES} pages"
            reads = self.registry.tools[tool].read_only
            raise CallError("ResultTooLarge", limit, "refused" if reads else "unknown") from None
        except exceptions.ParamValidationError as error:
            raise CallError("InvalidParameter", str(error)) from None
        except Exception as error:
            if not self._request.sent:  # credentials that have expired, say
                raise CallError(type(error).__name__, f"no request was sent: {error}") from None
            raise classify(error, operation_of(tool), self.registry) from None

    def _fetch(self, tool: str, params: dict[str, Any]) -> dict[str, Any]:
        operation, known = operation_of(tool), self.registry.tools[tool]
        client, method = self._clients[known.service], xform_name(operation.name)
        members = operation.input_shape.members if operation.input_shape else {}
        params = {
            name: _argument(value, members.get(name), is_token=name == known.token)
            for name, value in params.items()
        }
        if (paging := paging_parameters(operation)) and paging.isdisjoint(params):
            return _all_pages(client.get_paginator(method).paginate(**params))
        return dict(getattr(client, method)(**params))

    def _note_sending(self, **_: Any) -> None:
        self._request.sent = True


def _argument(value: Any, shape: Shape | None, *, is_token: bool) -> Any:
    value = from_json(value)
    if not shape or shape.type_name != "string":
        return value
    if isinstance(value, bytes):  # a text file, to be sent as a message
        return value.decode()
    return _fitted(value, shape) if is_token else value


def _fitted(token: Any, shape: Shape) -> Any:
    """The engine's token is a UUID. A few operations take no dashes, or want it longer."""
    if not isinstance(token, str) or not _UUID.fullmatch(token):
        return token
    digits, rules = token.replace("-", ""), shape.metadata
    dashless = rules.get("pattern", "-").startswith((r"\w", "[a-zA-Z0-9]{"))
    if rules.get("min", 0) > len(token):
        return digits * 2
    return digits[: rules.get("max")] if dashless or rules.get("max", 36) < 36 else token


def _all_pages(pager: Any) -> dict[str, Any]:
    """One page as it is. Of several, what botocore knows how to join, and nothing of one alone."""
    pages, size = [], 0
    for page in pager:
        pages.append(page)
        if (size := size + len(repr(page))) > MAX_RESULT_BYTES or len(pages) > MAX_PAGES:
            raise _TooLarge
    if len(pages) == 1:
        return dict(pages[0])
    whole = {name: value for name, value in pager.non_aggregate_part.items() if value is not None}
    for key in pager.result_keys:
        if parts := [part for page in pages if (part := key.search(page)) is not None]:
            join = dict.__ior__ if isinstance(parts[0], dict) else iadd
            set_value_from_jmespath(whole, key.expression, reduce(join, parts))
    return whole


def _read(stream: Any) -> bytes:
    content = bytearray()
    with closing(stream):
        while chunk := stream.read(2**20):  # to the end, where botocore checks the length
            content += chunk
            if len(content) > MAX_RESULT_BYTES:
                raise _TooLarge
    return bytes(content)
