"""What can be checked of docker/ with no Docker engine."""

import re
import shlex
from pathlib import Path

import pytest
import yaml

from executors.cluster import import_ray

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]


def test_ports_are_on_localhost_and_ray_needs_a_token():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert [port.split(":")[0] for port in ports] == ["127.0.0.1"] * 2
    assert {SERVICES[name]["environment"]["RAY_AUTH_MODE"] for name in ("head", "worker")} == {
        "token"
    }


def test_the_image_is_not_root_and_copies_what_exists():
    dockerfile = (ROOT / "docker/Dockerfile").read_text()
    assert re.findall(r"^USER (.*)", dockerfile, re.MULTILINE) == ["1000"]
    copied = " ".join(re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.MULTILINE)).split()
    assert [(ROOT / name).exists() for name in copied] == [True] * 6


@pytest.mark.parametrize("name", SERVICES)
def test_each_command_uses_flags_that_its_program_has(name):
    import_ray()
    from mlflow.cli import server
    from ray.scripts.scripts import start

    program, _, *arguments = shlex.split(SERVICES[name]["command"])
    known = {
        flag for option in {"ray": start, "mlflow": server}[program].params for flag in option.opts
    }
    assert {word.partition("=")[0] for word in arguments if word.startswith("--")} <= known


def test_mlflow_takes_every_host_name_that_the_manual_uses():
    from mlflow.server.security_utils import is_allowed_host_header

    manual, words = (ROOT / "docs/cluster.md").read_text(), SERVICES["mlflow"]["command"].split()
    allowed = words[words.index("--allowed-hosts") + 1].split(",")
    (published,) = (port.split(":")[1] for port in SERVICES["mlflow"]["ports"])
    assert f"http://localhost:{published}" in manual
    assert is_allowed_host_header(allowed, f"localhost:{published}")
    for host in set(re.findall(r"tracking_uri=http://(\S+)", manual)):
        assert f"--allowed-hosts {host}" in manual


def test_no_published_port_is_one_that_macos_keeps_for_airplay():
    ports = {port.split(":")[1] for s in SERVICES.values() for port in s.get("ports", ())}
    assert ports.isdisjoint({"5000", "7000"})
