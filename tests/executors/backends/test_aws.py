"""The AWS backend through boto3, against moto, and a relay that adds the faults it lacks."""

import asyncio
import contextlib
import http.client
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import boto3
import pytest
from botocore import exceptions
from botocore.credentials import Credentials

from bpop.errors import InputError
from bpop.plan.bindings import Array, Constant, Output
from bpop.plan.model import Plan
from executors.backends import BackendSpec
from executors.backends.aws.backend import aws_registry
from executors.backends.registry import CallError
from executors.engine.caller import Patience
from executors.engine.run import Run
from executors.engine.spec import RunSpec
from harness.datasets.plans import bundled_plans

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
QUICK = Patience(backoff=0.001, poll=0.001)


@pytest.fixture(scope="module")
def moto_url():
    """One server for the module, since stopping one takes half a second."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ACCESS_KEY_ID", "only-a-test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "only-a-test")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def aws(moto_url):
    """`aws.script[operation]` holds replies to give before moto's, or functions to edit those."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            form = parse_qs(body.decode(errors="replace"))
            named = self.headers.get("x-amz-target") or form.get("Action", [self.command])[0]
            relay.requests.append((operation := named.rpartition(".")[2], body))
            scripted = (relay.script.get(operation) or [None]).pop(0)
            if isinstance(scripted, tuple):
                status, headers, content = scripted
            else:
                status, headers, content = self.forward(body)
                content = scripted(content) if scripted else content
            with contextlib.suppress(ConnectionError):
                self.send_response(status)
                for name, value in (headers | {"Content-Length": len(content)}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_POST

        def forward(self, body):
            with contextlib.closing(http.client.HTTPConnection(moto_url[7:])) as moto:
                moto.request(self.command, self.path, body, self.headers)
                reply = moto.getresponse()
                return reply.status, {"Content-Type": reply.getheader("content-type")}, reply.read()

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as relay:
        relay.script, relay.requests = {}, []
        relay.url = f"http://127.0.0.1:{relay.server_port}"
        relay.count = lambda operation: [name for name, _ in relay.requests].count(operation)
        threading.Thread(target=relay.serve_forever, args=(0.01,), daemon=True).start()
        yield relay
        relay.shutdown()


def ec2_error(code, message=""):
    error = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    return 400, {}, f"<Response><Errors>{error}</Errors></Response>".encode()


def json_reply(body, status=200, **headers):
    return status, headers, json.dumps(body).encode()


def of(action, *path):
    return Output(action=action, path=path)


def plan_of(**steps):
    """Each step is a tool and its parameters. They run in turn."""
    inputs = {
        action: {k: v if hasattr(v, "kind") else Constant(value=v) for k, v in params.items()}
        for action, (_, params) in steps.items()
    }
    edges = [{"before": a, "after": b} for a, b in zip(steps, list(steps)[1:], strict=False)]
    tools = {action: tool for action, (tool, _) in steps.items()}
    return Plan(actions=tuple(steps), edges=edges, tools=tools, inputs=inputs)


def run(url, plan=None, journals=None, **steps):
    backend = BackendSpec("aws", url)
    spec = RunSpec(plan or plan_of(**steps), backend, patience=QUICK, journals=journals)
    return asyncio.run(Run(spec).execute())


VPC = ("ec2:CreateVpc", {"CidrBlock": "10.0.0.0/16"})
PUT_ITEM = ("dynamodb:PutItem", {"TableName": "orders", "Item": {"id": {"S": "1"}}})


@pytest.mark.parametrize("content", [bytes(range(256)) * 4, "na\u00efve\r\n".encode(), b""])
def test_an_object_is_copied_byte_for_byte(moto_url, tmp_path, content):
    s3 = boto3.client("s3", endpoint_url=moto_url)
    s3.create_bucket(Bucket="files")
    s3.put_object(Bucket="files", Key="a", Body=content)
    report = run(
        moto_url,
        journals=tmp_path,
        get=("s3:GetObject", {"Bucket": "files", "Key": "a"}),
        put=("s3:PutObject", {"Bucket": "files", "Key": "b", "Body": of("get", "Body")}),
    )
    assert report["status"] == "success"
    assert s3.get_object(Bucket="files", Key="b")["Body"].read() == content


@pytest.mark.parametrize(("content", "sent"), [(b"hello", ["hello"]), (b"\xff", [])])
def test_only_text_goes_from_an_object_into_a_message(aws, content, sent):
    aws.script |= {"GET": [(200, {}, content)], "SendMessage": [json_reply({})]}
    message = {"QueueUrl": f"{aws.url}/1/jobs", "MessageBody": of("get", "Body")}
    get = ("s3:GetObject", {"Bucket": "files", "Key": "a"})
    report = run(aws.url, get=get, send=("sqs:SendMessage", message))
    assert [json.loads(body)["MessageBody"] for _, body in aws.requests[1:]] == sent
    assert (report["status"] == "success", report["in_doubt"]) == (bool(sent), [])


def test_a_stream_over_the_limit_fails_and_is_not_cut_short(aws):
    aws.script["GET"] = [(200, {}, b"x" * (16 * 2**20 + 1))]
    report = run(aws.url, get=("s3:GetObject", {"Bucket": "files", "Key": "a"}))
    assert (report["status"], "over 16 MB" in report["error"]) == ("failed", True)


def test_a_stream_of_events_is_refused_before_the_run():
    with pytest.raises(InputError, match="stream of events"):
        aws_registry(["s3:SelectObjectContent"])


def test_a_data_key_is_decrypted_and_never_shown(moto_url, tmp_path):
    key = boto3.client("kms", endpoint_url=moto_url).create_key()["KeyMetadata"]["KeyId"]
    make = ("kms:GenerateDataKey", {"KeyId": key, "KeySpec": "AES_256"})
    assert run(moto_url, make=make)["calls"][0]["result"]["Plaintext"] == "[secret]"
    report = run(
        moto_url, make=make, open=("kms:Decrypt", {"CiphertextBlob": of("make", "CiphertextBlob")})
    )
    assert (report["status"], report["calls"][1]["result"]["Plaintext"]) == ("success", "[secret]")


def test_a_function_that_crashed_is_no_success(aws):
    crash = json_reply({"errorMessage": "boom"}, **{"X-Amz-Function-Error": "Unhandled"})
    aws.script["POST"] = [json_reply({"total": 7}), crash]
    invoke = ("lambda:Invoke", {"FunctionName": "sum"})
    assert json.loads(run(aws.url, call=invoke)["calls"][0]["result"]["Payload"]) == {"total": 7}
    report = run(aws.url, call=invoke)
    assert (report["in_doubt"], "boom" in report["error"]) == (["call"], True)


def test_a_batch_that_was_done_in_part_is_no_success(aws):
    items = {"orders": [{"PutRequest": {"Item": {"id": {"S": "1"}}}}]}
    aws.script["BatchWriteItem"] = [json_reply({"UnprocessedItems": items})]
    report = run(aws.url, write=("dynamodb:BatchWriteItem", {"RequestItems": items}))
    assert (report["in_doubt"], "UnprocessedItems" in report["error"]) == (["write"], True)


def test_a_new_id_may_be_unknown_for_a_while(aws):
    aws.script["AuthorizeSecurityGroupIngress"] = [ec2_error("InvalidGroup.NotFound")] * 2
    report = run(aws.url, bundled_plans()["aws_web_service"])
    assert (report["status"], aws.count("AuthorizeSecurityGroupIngress")) == ("success", 3)


def test_an_id_from_elsewhere_or_one_just_deleted_is_not_waited_for(aws):
    attach = {"VpcId": of("vpc", "Vpc", "VpcId"), "InternetGatewayId": "igw-12345678"}
    report = run(aws.url, vpc=VPC, attach=("ec2:AttachInternetGateway", attach))
    assert ("NotFound" in report["error"], aws.count("AttachInternetGateway")) == (True, 1)
    delete = ("ec2:DeleteVpc", {"VpcId": of("vpc", "Vpc", "VpcId")})
    report = run(aws.url, vpc=VPC, first=delete, second=delete)
    assert ("NotFound" in report["error"], aws.count("DeleteVpc")) == (True, 2)


def test_the_bundled_plan_can_be_run_twice_in_one_account(moto_url):
    reports = [run(moto_url, bundled_plans()["aws_web_service"]) for _ in range(2)]
    assert [report["error"] for report in reports] == [None, None]
    made = [
        c["id"] for r in reports for c in r["created"] if c["action"] in ("balancer", "targets")
    ]
    assert len(set(made)) == 4


def table(name):
    key = {"AttributeName": "id"}
    return "dynamodb:CreateTable", {
        "TableName": name,
        "KeySchema": [key | {"KeyType": "HASH"}],
        "AttributeDefinitions": [key | {"AttributeType": "S"}],
        "BillingMode": "PAY_PER_REQUEST",
    }


def test_a_table_is_awaited_until_it_is_active_and_until_it_is_gone(aws):
    missing = json_reply({"__type": "ResourceNotFoundException"}, 400)
    aws.script["DescribeTable"] = [missing, lambda body: body.replace(b"ACTIVE", b"CREATING")]
    delete = ("dynamodb:DeleteTable", {"TableName": "awaited"})
    assert run(aws.url, make=table("awaited"), delete=delete)["status"] == "success"
    polls = ["DescribeTable"] * 3
    assert [op for op, _ in aws.requests] == ["CreateTable", *polls, "DeleteTable", "DescribeTable"]


def test_a_stack_that_rolled_back_is_no_success(aws):
    aws.script["DescribeStacks"] = [
        lambda body, status=status: body.replace(b"CREATE_COMPLETE", status)
        for status in (b"CREATE_IN_PROGRESS", b"ROLLBACK_COMPLETE")
    ]
    template = json.dumps({"Resources": {"Topic": {"Type": "AWS::SNS::Topic"}}})
    stack = ("cloudformation:CreateStack", {"StackName": "web", "TemplateBody": template})
    report = run(aws.url, stack=stack)
    assert (report["status"], "ROLLBACK_COMPLETE" in report["error"]) == ("failed", True)
    assert report["created"][0]["id"].startswith("arn:aws:cloudformation:")


def test_what_is_created_is_listed_with_its_id(moto_url):
    gateway = {
        "SubnetId": of("subnet", "Subnet", "SubnetId"),
        "AllocationId": of("address", "AllocationId"),
    }
    subnet = {"VpcId": of("vpc", "Vpc", "VpcId"), "CidrBlock": "10.0.0.0/24"}
    report = run(
        moto_url,
        bucket=("s3:CreateBucket", {"Bucket": "listed"}),
        queue=("sqs:CreateQueue", {"QueueName": "listed"}),
        vpc=VPC,
        subnet=("ec2:CreateSubnet", subnet),
        address=("ec2:AllocateAddress", {}),
        gateway=("ec2:CreateNatGateway", gateway),
    )
    assert (report["status"], report["error"]) == ("success", None)
    ids = {change["action"]: str(change["id"]) for change in report["created"]}
    assert (ids["bucket"], ids["queue"][-7:]) == ("listed", "/listed")
    assert (ids["address"][:9], ids["gateway"][:4]) == ("eipalloc-", "nat-")
    assert aws_registry(["CreateNatGateway"]).tools["CreateNatGateway"].wait


def test_every_page_is_read_unless_the_plan_asks_for_one(moto_url, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    s3 = boto3.client("s3", endpoint_url=moto_url)
    s3.create_bucket(Bucket="paged")
    for key in "abcde":
        s3.put_object(Bucket="paged", Key=key)
    assert s3.list_objects_v2(Bucket="paged")["IsTruncated"]
    report = run(
        moto_url,
        whole=("s3:ListObjectsV2", {"Bucket": "paged"}),
        first=("s3:ListObjectsV2", {"Bucket": "paged", "MaxKeys": 3}),
    )
    whole, first = (call["result"] for call in report["calls"])
    assert [entry["Key"] for entry in whole["Contents"]] == list("abcde")
    assert (whole.get("KeyCount", 5), first["KeyCount"], first["IsTruncated"]) == (5, 3, True)


@pytest.mark.parametrize(
    "code",
    [
        "ProvisionedThroughputExceededException",
        "LimitExceededException",
        "TransactionInProgressException",
        "BandwidthLimitExceeded",
        "RequestTimeout",
    ],
)
def test_what_botocore_would_retry_is_retried(aws, code):
    aws.script["PutItem"] = [json_reply({"__type": code}, 400), json_reply({})]
    assert run(aws.url, put=PUT_ITEM)["status"] == "success"


def test_a_write_that_met_a_server_error_is_not_sent_again(aws):
    aws.script["PutItem"] = [json_reply({"__type": "InternalServerError"}, 500)]
    assert (run(aws.url, put=PUT_ITEM)["in_doubt"], aws.count("PutItem")) == (["put"], 1)


@pytest.mark.parametrize(
    ("tool", "params", "field", "length"),
    [
        ("logs:PutQueryDefinition", {"name": "q", "queryString": "limit 1"}, "clientToken", 36),
        ("acm:RequestCertificate", {"DomainName": "web.example"}, "IdempotencyToken", 32),
    ],
)
def test_a_token_has_the_shape_that_its_operation_asks_for(aws, tool, params, field, length):
    aws.script[tool.partition(":")[2]] = [json_reply({})]
    assert run(aws.url, step=(tool, params))["status"] == "success"
    assert len(json.loads(aws.requests[0][1])[field]) == length


def test_unflagged_tokens_reads_and_ambiguous_names():
    reads = ["dynamodb:Query", "dynamodb:Scan", "dynamodb:BatchGetItem"]
    tools = aws_registry([*reads, "dynamodb:BatchWriteItem", "ec2:CreateVpcEndpoint"]).tools
    assert [name for name, tool in tools.items() if tool.read_only] == reads
    assert tools["ec2:CreateVpcEndpoint"].token == "ClientToken"
    with pytest.raises(InputError, match="ec2:DescribeTags or elbv2:DescribeTags"):
        aws_registry(["DescribeTags"])


def test_the_runs_timeout_is_the_sdks(aws):
    aws.script["DescribeVpcs"] = [lambda body: time.sleep(0.5) or body]
    backend = BackendSpec("aws", aws.url).open(["ec2:DescribeVpcs"], timeout=0.05)
    with pytest.raises(CallError, match="ReadTimeoutError"):
        asyncio.run(backend.call("ec2:DescribeVpcs", {}))


def test_a_failed_handshake_leaves_nothing_in_doubt(aws):
    report = run(aws.url.replace("http:", "https:"), vpc=VPC)
    assert (report["in_doubt"], "no request was sent: [SSL" in report["error"]) == ([], True)


def test_credentials_that_expire_leave_nothing_in_doubt(aws, monkeypatch):
    def expired(self):
        raise exceptions.UnauthorizedSSOTokenError

    started = Run(RunSpec(plan_of(vpc=VPC), BackendSpec("aws", aws.url)))
    monkeypatch.setattr(Credentials, "get_frozen_credentials", expired)
    report = asyncio.run(started.execute())
    assert (report["in_doubt"], "aws sso login" in report["error"], aws.requests) == ([], True, [])


def test_servers_are_awaited_when_they_stop_and_end(aws):
    servers = {"InstanceIds": Array(items=(of("start", "Instances", 0, "InstanceId"),))}
    report = run(
        aws.url,
        start=("RunInstances", {"ImageId": "ami-12c6146b", "MinCount": 1, "MaxCount": 1}),
        stop=("StopInstances", servers),
        end=("TerminateInstances", servers),
    )
    assert (report["status"], report["error"]) == ("success", None)
    assert aws.count("DescribeInstances") == 3
