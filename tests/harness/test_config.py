import json

import pytest

from bpop import InputError
from harness.config import bundled_configs, load_config
from harness.datasets import load_scenario
from harness.datasets.cloud import cloud_scenarios
from harness.datasets.protocols import TraceSet
from harness.grid import expand


def ids(*overrides):
    return {job.id for job in expand(load_config("smoke", list(overrides)))}


@pytest.mark.parametrize("name", sorted(bundled_configs().keys() - {"agents", "procedures"}))
def test_bundled_configs_expand(name):
    assert expand(load_config(name))


def test_the_cloud_grid_is_the_papers():
    config = load_config("cloud")
    jobs = expand(config)
    assert sum(job.task == "bpop" for job in jobs) == 120
    assert sum(job.task == "inductive" for job in jobs) == 30
    assert (sum(len(job.entries) for job in jobs), config.iterations >= 10**6) == (1200, True)


def test_identity_covers_what_bears_on_a_result_and_nothing_else():
    base = ids()
    assert ids("output_dir=elsewhere", "ray.workers=1", "name=other") == base
    assert base < ids("epsilon=[0.01,0.02]", "seeds=[1,0]")
    assert len(base - ids("utility=uniform")) == len(base - ids("queue_jump.iterations=5")) == 4
    assert len(base - ids("chains=2")) == 8
    assert ids("max_iterations=5") == base  # with no `iterations`, there is nothing to run past


def test_jobs_keep_the_names_under_which_release_0_1_stored_them():
    assert {"5707b8442d9fbca1", "6efaf0b317d0a636", "4c36d8d6d08db736"} < ids()


def test_the_graph_sampler_takes_no_key_of_the_papers_model():
    jobs = expand(load_config("cloud", ["sampler=Graph", "dimensions=2", "methods=[bpop,graph]"]))
    chosen = {
        (j.options["sampler"], j.options["iterations"], j.options["dimensions"]) for j in jobs
    }
    assert (chosen, len({job.id for job in jobs})) == ({("graph", None, None)}, 240)


def test_identity_follows_a_users_file(tmp_path):
    found = []
    for edges in ("a,b\na,c\n", "a,b\nb,c\n"):
        (tmp_path / "mine.csv").write_text(edges)
        found.append(ids(f"scenarios={tmp_path / 'mine.csv'}"))
    assert not found[0] & found[1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_as_people_save_it(tmp_path, encoding):
    path = tmp_path / "smoke.yaml"
    text = bundled_configs()["smoke"].read_text().replace("protocol: cloud", "Protocol: CLOUD")
    path.write_bytes(text.replace("[0.01]", "1e-2").replace("\n", "\r\n\r\n").encode(encoding))
    assert load_config(str(path)) == load_config("smoke")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("iteratons=5", "unknown key 'iteratons' .did you mean 'iterations'"),
        ("ray.adress=x", "choose from: address, workers"),
        ("ip_cov=[1.5]", "ip_cov must be from 0 to 1"),
        ("epsilon=[0]", "epsilon must be"),
        ("chains=many", "chains: Value 'many'"),
        ("methods=[magic]", "methods: 'magic'.*bpop_safe"),
        ("scenarios=[mars]", "unknown scenario 'mars'.*simple_ecs"),
        ("scenarios=[montage:3]", "from 60 to 1000"),
        ("scenarios=[gone.json]", "gone.json: No such file"),
        ("scenarios=[loop.csv]", "loop.csv: the edges form a cycle"),
        ("seeds=3", "seeds takes a list"),
        ("seeds=[1,1]", "twice"),
        ("sampler=auto", "choose from: tuned, paper, graph"),
        ("max_iterations=0", "max_iterations must be from 1"),
        ("protocol=agents", "methods: 'bpop'.*rehearsed"),
        ("oops", "key=value"),
    ],
)
def test_bad_settings_are_refused_before_anything_starts(cli, tmp_path, override, message):
    (tmp_path / "loop.csv").write_text("a,b\nb,a\n")
    with pytest.raises(InputError, match=message):
        expand(load_config("smoke", [override]))
    assert cli("sweep", "smoke", override).code == 2
    assert not (tmp_path / "results").exists()


def test_the_bundled_data_is_the_benchmarks():
    scenarios = cloud_scenarios().values()
    assert [len(scenario.truth.edges) for scenario in scenarios] == [5, 14, 10, 10, 8, 12]
    assert sum(len(scenario.real) for scenario in scenarios) == 60
    coverage = [TraceSet(scenario, "real", 0).describe()["ip_cov"] for scenario in scenarios]
    assert coverage == pytest.approx([0, 0.25, 0.533, 0.562, 0.2, 0.333], abs=1e-3)


def test_recipes_give_the_papers_workflows():
    graphs = [load_scenario(name).truth for name in ("SRASearch", "epigenomics")]
    assert [(len(graph.actions), len(graph.edges)) for graph in graphs] == [(22, 30), (41, 48)]


@pytest.mark.parametrize(
    "text",
    [
        "a,b\na,c\n",
        "My graph\n\nWeight;To;From\n1;b;a\n;c;a\n",
        "# edges\na -> b\na  c\n",
        json.dumps([["a", "b"], ["a", "c"]]),
    ],
)
def test_edge_lists(tmp_path, text):
    (tmp_path / "graph.txt").write_text(text)
    assert load_scenario(str(tmp_path / "graph.txt")).truth.edges == [("a", "b"), ("a", "c")]


def test_a_real_wfformat_file_gives_a_graph_and_no_real_runs(samples):
    scenario = load_scenario(str(samples / "srasearch-chameleon-10a-001.json"))
    assert (len(scenario.truth.edges), scenario.real) == (30, ())
