"""Whole sweeps, as their own processes, on real Ray and real MLflow."""

import contextlib
import ipaddress
import os
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pandas as pd
import psutil
import pytest

from bpop import Plan, Posterior
from harness.overview import links

HERE = Path(__file__).parent
GRID = [
    "smoke",
    "iterations=1500000",
    "seeds=[0,1]",
    "methods=[bpop,bpop_safe,inductive,queue_jump]",
]
ROWS = 8 * 4


def start_sweep(folder, *arguments, **environment):
    command = [sys.executable, "-m", "harness.sweep", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return psutil.Popen(command, cwd=folder, env=os.environ | environment, **pipes)


def sweep(folder, *arguments, code=0, **environment):
    process = start_sweep(folder, *arguments, **environment)
    output = process.communicate(timeout=400)[0]
    assert process.returncode == code, output
    return output


def results(folder):
    return pd.read_csv(folder / "results/smoke/results.csv")


def runs_in(uri):
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    runs = client.search_runs([client.get_experiment_by_name("smoke").experiment_id])
    return client, [run for run in runs if "mlflow.parentRunId" in run.data.tags], runs


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """One embedded worker, with the sockets of all its processes watched."""
    folder = tmp_path_factory.mktemp("undisturbed")
    path = os.pathsep.join([str(HERE / "watch"), str(HERE.parents[1])])
    watch = {"PYTHONPATH": path, "SOCKET_LOG": str(folder / "sockets")}
    process, hosts, names = start_sweep(folder, *GRID, "ray.workers=1", **watch), set(), set()
    while process.poll() is None:  # Ray's own daemons are not Python, so the hook cannot see them
        with contextlib.suppress(psutil.Error):
            for member in (process, *process.children(recursive=True)):
                names.update(member.cmdline())
                hosts.update(
                    a.ip for c in member.net_connections() for a in (c.laddr, c.raddr) if a
                )
        time.sleep(0.5)
    assert process.returncode == 0, process.stdout.read()
    return folder, hosts | set((folder / "sockets").read_text().split()[1::2]), names


def test_a_local_sweep_opens_no_socket_beyond_loopback(undisturbed):
    _, hosts, commands = undisturbed
    addresses = [
        ipaddress.ip_address(host.removeprefix("::ffff:")) for host in hosts - {"localhost"}
    ]
    assert addresses
    assert all(address.is_loopback for address in addresses), hosts
    assert any(word.endswith("gcs_server") for word in commands)
    assert not any(word.endswith("dashboard.py") for word in commands)


def test_results_reach_the_csv_the_report_and_mlflow(undisturbed):
    folder = undisturbed[0]
    table = results(folder)
    assert (len(table), set(table.status)) == (ROWS, {"done"})
    assert table[table.method == "bpop_safe"].missed.sum() == 0
    assert "Cover F1 against IP-Cov" in (folder / "results/smoke/report.html").read_text()

    client, children, runs = runs_in(f"sqlite:///{folder}/mlruns/mlflow.db")
    assert (len(children), len(runs)) == (ROWS, ROWS + 1)
    (run,) = (
        r for r in children if r.info.run_name == "bpop · eip_slb_ecs · cov 0.6 · ε 0.01 · seed 1"
    )
    row = table.query(
        "method == 'bpop' and scenario == 'eip_slb_ecs' and ip_cov_target == 0.6 and seed == 1"
    )
    assert run.data.metrics["f1"] == pytest.approx(row.f1.item())
    assert len(client.get_metric_history(run.info.run_id, "mcmc/log_likelihood")) == 25
    files = Path(client.download_artifacts(run.info.run_id, ""))
    assert Plan.load(files / "estimate.json").order() == Posterior.load(
        files / "posterior.npz"
    ).order("threshold")
    assert (files / "against_truth.svg").exists()


def test_mlflow_has_a_view_that_compares_the_methods(undisturbed):
    folder = undisturbed[0]
    client, _, runs = runs_in(uri := f"sqlite:///{folder}/mlruns/mlflow.db")
    means = results(folder).groupby("method").f1.mean().to_dict()
    overview = client.get_experiment_by_name("smoke by method").experiment_id
    shown = {run.info.run_name: run.data.metrics["F1"] for run in client.search_runs([overview])}
    assert shown == pytest.approx(means)
    (parent,) = (run for run in runs if run.info.run_name == "smoke")
    assert parent.data.metrics["F1/bpop"] == pytest.approx(means["bpop"])
    assert list(links(uri)) == ["smoke"]
    assert links(uri)["smoke"].startswith(f"/#/experiments/{overview}/runs?")


def test_a_failed_cell_a_wider_grid_and_fresh(tmp_path):
    """No few thousand runs show both orders of a lone action and the end of a long chain."""
    (tmp_path / "=hard.csv").write_text(
        "".join(f"c{n},c{n + 1}\n" for n in range(25)) + "c0,lone\n"
    )
    grid = ["smoke", "methods=intersection", "protocol=wfcommons", "ip_cov=1.0"]
    output = sweep(tmp_path, *grid, "scenarios=[simple_ecs,./=hard.csv]", code=1)
    assert "intersection failed in 1 cells" in output
    assert results(tmp_path)[["scenario", "status"]].values.tolist() == [
        ["simple_ecs", "done"],
        ["'=hard", "failed"],
    ]

    assert "reusing 1 finished" in sweep(tmp_path, *grid)
    assert "reusing" not in sweep(tmp_path, *grid, "--fresh")
    assert len(list(tmp_path.glob("results/smoke/previous/1/jobs/*"))) == 3
    _, children, runs = runs_in(f"sqlite:///{tmp_path}/mlruns/mlflow.db")
    assert (len(children), len(runs)) == (3 + 2, 3 + 2 + 2)


@contextlib.contextmanager
def mlflow_server(folder, port):
    options = ["--backend-store-uri", f"sqlite:///{folder}/server.db", "--workers", "1"]
    options += ["--artifacts-destination", str(folder / "artifacts"), "--port", str(port)]
    command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", *options]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = psutil.Popen(command, env=environment, stderr=subprocess.DEVNULL)

    def is_up():
        with contextlib.suppress(OSError):
            return (
                urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=5).status == 200
            )

    try:
        wait_until(is_up)
        yield
    finally:
        for process in (*server.children(recursive=True), server):
            process.kill()
        server.wait()


@pytest.fixture
def cluster():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with psutil.Popen([sys.executable, HERE / "two_nodes.py"], **pipes) as process:
        yield process


def test_killing_anything_and_running_again_changes_no_result(undisturbed, cluster, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    uri, address = f"http://127.0.0.1:{port}", cluster.stdout.readline().strip()
    arguments = [*GRID, f"ray.address={address}", f"tracking_uri={uri}", "checkpoint_seconds=0.1"]
    token = {"RAY_AUTH_MODE": "token"}

    def stored(name):
        return len(list(tmp_path.glob(f"results/smoke/jobs/*/{name}")))

    def an_actor():
        with contextlib.suppress(psutil.Error):
            workers = cluster.children(recursive=True)
            return next((w for w in workers if "ChainActor.perform" in "".join(w.cmdline())), None)

    def tell_cluster(command):
        print(command, file=cluster.stdin)
        assert cluster.stdout.readline() == "done\n"

    with mlflow_server(tmp_path, port):
        driver = start_sweep(tmp_path, *arguments, **token)
        wait_until(lambda: stored("checkpoint.npz"))
        wait_until(an_actor).kill()
        wait_until(lambda: stored("posterior.npz") >= 1)
        tell_cluster("kill")
        driver.suspend()  # so that it cannot finish while the second sweep starts
        assert "another sweep is running" in sweep(tmp_path, *arguments, code=2, **token)
        driver.resume()
    wait_until(lambda: stored("posterior.npz") >= 4 and stored("checkpoint.npz"))
    driver.kill()
    driver.communicate()
    assert stored("posterior.npz") < 8

    tell_cluster("add")
    assert "MLflow is behind" in sweep(tmp_path, *arguments, **token)
    pd.testing.assert_frame_equal(
        results(tmp_path).drop(columns="seconds"), results(undisturbed[0]).drop(columns="seconds")
    )
    with mlflow_server(tmp_path, port):
        sweep(tmp_path, *arguments, **token)
        _, children, runs = runs_in(uri)
    assert (len({run.info.run_name for run in children}), len(runs)) == (ROWS, ROWS + 1)
    assert {run.info.status for run in runs} == {"FINISHED"}
