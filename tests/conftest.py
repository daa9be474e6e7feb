import os
from pathlib import Path

import pytest
from hypothesis import settings

import harness  # noqa: F401  (switches MLflow's telemetry off before any test imports it)
from executors.cluster import connect

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["ALIBABA_CLOUD_ECS_METADATA_DISABLED"] = "true"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def ray_cluster():
    """One embedded Ray for all the tests that need it."""
    with connect(cpus=2):
        yield


@pytest.fixture(scope="session")
def samples():
    """Files written by other tools. They are not ours to ship, so their tests may skip."""
    folder = Path(__file__).parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("no third-party samples beside the repository")
    return folder
