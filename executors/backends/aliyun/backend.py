"""Alibaba Cloud, through its official SDK. Tested against our simulator, not a live account."""

import math
import os
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from alibabacloud_tea_openapi.client import Client
from alibabacloud_tea_openapi.utils import Utils
from alibabacloud_tea_openapi.utils_models import Config, OpenApiRequest, Params
from darabonba.exceptions import ResponseException
from darabonba.runtime import RuntimeOptions

from bpop.errors import InputError
from executors.backends import Backend
from executors.backends.aliyun.api import REGISTRY, VERSIONS, WIRE_NAMES
from executors.backends.network import CONNECT_TIMEOUT, never_connected
from executors.backends.registry import CallError
from executors.backends.threads import in_thread

_KEYS = ("ALIBABA_CLOUD_ACCESS_KEY_ID", "ALIBABA_CLOUD_ACCESS_KEY_SECRET")
_OLDEST_REGIONS = (
    *("cn-qingdao", "cn-beijing", "cn-hangzhou", "cn-shanghai", "cn-shenzhen", "cn-hongkong"),
    *("ap-southeast-1", "us-east-1", "us-west-1"),
)
_RESTRICTED_REGIONS = ("cn-shanghai-finance-1", "cn-shenzhen-finance-1", "cn-north-2-gov-1")
# Hosts are SERVICE.REGION.aliyuncs.com, but for these, as in each product's own SDK.
_SHARED_HOSTS = {
    ("ecs", "ecs-cn-hangzhou"): ("cn-hangzhou", "cn-shanghai-finance-1", "cn-shenzhen-finance-1"),
    ("ecs", "ecs"): ("cn-hangzhou-finance", "cn-north-2-gov-1"),
    ("vpc", "vpc"): ("cn-hangzhou", "cn-hangzhou-finance", *_RESTRICTED_REGIONS),
    ("slb", "slb"): (*_OLDEST_REGIONS, "cn-hangzhou-finance", *_RESTRICTED_REGIONS),
    ("rds", "rds"): (*_OLDEST_REGIONS, "cn-heyuan", "cn-beijing-finance-1", *_RESTRICTED_REGIONS),
    ("rds", "rds-vpc.cn-hangzhou-finance"): ("cn-hangzhou-finance",),
    ("r-kvstore", "r-kvstore"): ("cn-hangzhou", "cn-hangzhou-finance"),
}
_HOSTS = {
    (service, region): host
    for (service, host), regions in _SHARED_HOSTS.items()
    for region in regions
}


class AliyunBackend(Backend):
    registry = REGISTRY
    is_cloud = True

    def __init__(
        self, endpoint: str | None = None, region: str | None = None, timeout: float = 300.0
    ) -> None:
        # Only the environment is read: the SDK's own chain of providers asks a metadata address.
        if missing := [name for name in _KEYS if not os.environ.get(name)]:
            raise InputError(f"the aliyun backend needs {' and '.join(missing)} in the environment")
        self._endpoint = urlsplit(endpoint) if endpoint else None
        if self._endpoint and self._endpoint.scheme not in ("http", "https"):
            raise InputError("the endpoint must start with http:// or https://")
        if region:
            raise InputError("on aliyun the region is a slot: pass --set RegionId=...")
        self._timeout = timeout
        self._key, self._secret = (os.environ[name] for name in _KEYS)
        self._session = os.environ.get("ALIBABA_CLOUD_SECURITY_TOKEN")
        self.secrets = (self._key, self._secret, self._session or "")

    async def call(self, tool: str, params: dict[str, Any]) -> Any:
        # The SDK's async calls block the loop for about 65 ms each, to build an SSL context.
        try:
            return await in_thread(partial(self._request, tool, params))
        except ResponseException as error:
            raise REGISTRY.error(error.code, error.message, error.status_code) from None
        except Exception as error:
            # Its text holds the URL, and so any password: report the kind of failure alone.
            lost = CallError("NoReply", "the connection broke or timed out", "unknown")
            raise never_connected(error) or lost from None

    def _request(self, tool: str, params: dict[str, Any]) -> Any:
        service, region = REGISTRY.tools[tool].service, str(params.get("RegionId", ""))
        if not region.replace("-", "").isalnum():  # it becomes part of a host name
            raise ResponseException("InvalidRegionId.Malformed", "RegionId is not a region", 400)
        host = _HOSTS.get((service, region), f"{service}.{region}") + ".aliyuncs.com"
        scheme, host = self._endpoint[:2] if self._endpoint else ("https", host)
        client = Client(
            Config(
                access_key_id=self._key,
                access_key_secret=self._secret,
                security_token=self._session,
                endpoint=host,
                protocol=scheme,
            )
        )
        operation = Params(
            action=tool,
            version=VERSIONS[service],
            protocol=scheme,
            pathname="/",
            method="POST",
            auth_type="AK",
            style="RPC",
            req_body_type="formData",
            body_type="json",
        )
        spelling = WIRE_NAMES.get(tool, {})
        query = Utils.query({spelling.get(name, name): value for name, value in params.items()})
        options = RuntimeOptions(
            connect_timeout=int(CONNECT_TIMEOUT * 1000),
            read_timeout=math.ceil(self._timeout * 1000),
        )
        return client.call_api(operation, OpenApiRequest(query=query), options)["body"]
