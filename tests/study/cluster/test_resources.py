import pytest
import yaml

from study.cluster.resources import Cluster, NodeType, ResourceRequest, allocate, launchable_nodes
from study.common.errors import StudyError
from study.engine.batch_inference import pool_size
from study.training.ray_readers import window_mib_for
from tests.support.studies import ROOT


def allotted(running, possible=None, networks=50, **options):
    found = allocate(ResourceRequest(**options), Cluster(running, possible or running), networks)
    return found.parallel, found.cpus, found.gpus


def test_cores_go_to_trials_first_and_then_to_threads():
    assert allotted([NodeType(1, 0)]) == (1, 1, 0)
    assert allotted([NodeType(2, 0)]) == (2, 1, 0)
    assert allotted([NodeType(2, 0)], workers=2) == (1, 1, 0)
    assert allotted([NodeType(8, 0)], networks=2) == (2, 4, 0)


def test_gpus_are_used_packed_and_asked_for():
    assert allotted([NodeType(4, 1)], gpus_per_worker=0.25) == (4, 1, 0.25)
    growth = launchable_nodes(yaml.safe_load((ROOT / "clusters/aws.yaml").read_text()))
    assert allotted([NodeType(0, 0)], growth) == (8, 4, 1)
    assert allotted([NodeType(0, 0)], growth, parallel=3) == (3, 4, 1)
    assert allotted([NodeType(0, 0)], growth, workers=4) == (2, 4, 1)
    with pytest.raises(StudyError, match="room for 8"):
        allotted([NodeType(0, 0)], growth, workers=9)


def test_small_methods_share_gpus_as_far_as_there_is_need_and_room():
    assert allotted([NodeType(16, 2)], trials_per_gpu=8) == (16, 1, 0.125)
    assert allotted([NodeType(16, 2)], trials_per_gpu=2) == (4, 4, 0.5)
    assert allotted([NodeType(8, 2)], trials_per_gpu=8) == (8, 1, 0.25)  # a CPU each
    assert allotted([NodeType(16, 2, memory=7 * 2**30)], trials_per_gpu=8) == (4, 4, 0.5)
    assert allotted([NodeType(16, 2)], trials_per_gpu=8, networks=2) == (2, 8, 1)
    assert allotted([NodeType(16, 2)], trials_per_gpu=8, parallel=3) == (3, 5, 0.5)
    assert allotted([NodeType(64, 8)], trials_per_gpu=8, useful_trials=15) == (16, 4, 0.5)


def test_a_study_does_not_wait_for_larger_nodes_than_are_running():
    assert allotted([NodeType(2, 1)], [NodeType(8, 1, count=4)]) == (4, 2, 1)


@pytest.mark.parametrize(
    ("kind", "gpus"),
    [("M1", 0), ("M3-Max", 0), ("Intel-GPU-Max-1100", 0), ("A100", 1), ("M60", 1), ("AMD-Instinct-MI250X", 1)],
)
def test_only_gpus_that_torch_calls_cuda_are_counted(kind, gpus):
    assert allotted([NodeType.of({"CPU": 8, "GPU": 1, f"accelerator_type:{kind}": 1})])[2] == gpus


def test_the_window_goes_by_the_workers_memory_and_its_trials_and_not_by_the_heads():
    def window_mib(worker_gib, **request):
        cluster = Cluster(*[[NodeType(0, 0, memory=2**20), NodeType(4, 1, memory=worker_gib * 2**30)]] * 2)
        allocation = allocate(ResourceRequest(**request), cluster, 50)
        return window_mib_for(cluster.memory_per_worker(allocation) - 2**30)

    assert [window_mib(11), window_mib(11, trials_per_gpu=4), window_mib(1)] == [1024, 512, 128]


def test_embed_takes_every_cpu_or_gpu_that_is_there():
    def nodes(*running, possible=None):
        return Cluster(list(running), possible or list(running))

    assert pool_size(nodes(NodeType(64, 0)), None, 5000) == (64, 64, 0)
    assert pool_size(nodes(NodeType(0, 0), NodeType(96, 8, count=8)), None, 5000) == (128, 128, 0.5)
    assert pool_size(nodes(NodeType(0, 0), possible=[NodeType(8, 1, count=64)]), 40, 5000) == (1, 40, 0.5)
    assert pool_size(nodes(NodeType(64, 0)), None, 3) == (3, 3, 0)


@pytest.mark.parametrize(
    ("nodes", "reserved", "spare"),
    [([NodeType(4, 1, 8)], 2, 16), ([NodeType(1, 1)], 0.5, 0.5), ([NodeType(96, 8), NodeType(32, 0)], 4, 96)],
)
def test_trials_on_gpus_leave_cpus_to_the_probes(nodes, reserved, spare):
    allocation = allocate(ResourceRequest(), Cluster(nodes, nodes), 100)
    assert (allocation.per_worker, allocation.spare_cpus) == ({"CPU": reserved, "GPU": 1}, spare)


@pytest.mark.parametrize(("gpus", "steps", "ray_train"), [(1, 20_000, True), (1, 200, False), (0, 20_000, False)])
def test_only_short_trainings_on_a_gpu_skip_ray_train(gpus, steps, ray_train):
    nodes = [NodeType(8, gpus)]
    assert allocate(ResourceRequest(steps=steps), Cluster(nodes, nodes), 4).ray_train == ray_train
