import pytest
import yaml

from study.cluster.resources import Cluster, NodeType, ResourceRequest, allocate, launchable_nodes
from study.common.errors import StudyError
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
    assert allotted([NodeType(0, 0)], growth) == (8, 1, 1)
    assert allotted([NodeType(0, 0)], growth, parallel=3) == (3, 1, 1)
    assert allotted([NodeType(0, 0)], growth, workers=4) == (2, 1, 1)
    with pytest.raises(StudyError, match="room for 8"):
        allotted([NodeType(0, 0)], growth, workers=9)
