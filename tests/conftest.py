import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from study.common.command import GC_THRESHOLD
from study.common.locations import Location
from study.shards.simulated import simulated_cohort

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")
gc.set_threshold(GC_THRESHOLD)


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::ray.util.annotations.RayDeprecationWarning")


@pytest.fixture(scope="session", autouse=True)
def _own_surroundings(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("STUDY_", "AWS_"))]:
            patch.delenv(name)
        for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
            patch.delenv(name, raising=False)
        patch.setenv("STUDY_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("STUDY_NODE_DISK", str(tmp_path_factory.mktemp("disk")))
        patch.setenv("STUDY_WORKSPACE", str(tmp_path_factory.mktemp("workspace")))
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        patch.setenv("OMP_WAIT_POLICY", "PASSIVE")  # idle threads would spin on the core that other tests are using
        patch.setenv("NO_PROXY", "127.0.0.1")
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """On tensors this small, threads only wait for each other; on a busy machine, for minutes."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def real():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not at ../shared/data")
    return folder


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """The folder of a simulated cohort: seven people, with two nights of 24 epochs each."""
    return simulated_cohort(Location.of(tmp_path_factory.mktemp("tiny")), people=7, epochs=24).folder.uri
