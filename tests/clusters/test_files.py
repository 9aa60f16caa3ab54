"""What can be checked of the files in `clusters/` in seconds. The rehearsals run them."""

import json
import os
import shutil
import subprocess
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml

from study.common.locations import Location
from tests.support.studies import ROOT

LAUNCHERS = ("aws", "gcp", "on-premises")


def launcher(name):
    return yaml.safe_load((ROOT / "clusters" / f"{name}.yaml").read_text())


def copy_source(config, home):
    """As Ray's launcher does."""
    [(target, source)] = config["file_mounts"].items()
    excludes = [word for pattern in config["rsync_exclude"] for word in ("--exclude", pattern)]
    subprocess.run(
        ["rsync", "-a", *excludes, f"{ROOT / source}/", copy := home / target.removeprefix("~/")], check=True
    )
    return copy


@pytest.mark.parametrize("name", LAUNCHERS)
def test_launcher_files_fit_rays_schema_and_stay_on_loopback(name):
    config = launcher(name)
    jsonschema.validate(config, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text()))
    head = " ".join(config["head_start_ray_commands"])
    assert all(
        word in head
        for word in ("STUDY_WORKSPACE=", "STUDY_DATA=", "MLFLOW_TRACKING_URI=", "--dashboard-host=127.0.0.1")
    )
    assert "0.0.0.0" not in head
    for line in config["setup_commands"] + config["head_start_ray_commands"]:
        subprocess.run(["bash", "-n", "-c", line], check=True)
        assert "--user" not in line


@pytest.mark.skipif(not shutil.which("rsync"), reason="rsync is not installed")
@pytest.mark.parametrize("name", LAUNCHERS)
def test_the_copy_that_nodes_get_is_whole(name, tmp_path):
    def source(root):
        found = (
            file for folder in ("methods", "reports", "study", "datasets") for file in (root / folder).rglob("*.*")
        )
        return {file.relative_to(root) for file in found if "__pycache__" not in file.parts}

    copy = copy_source(launcher(name), tmp_path)
    assert source(copy) == source(ROOT)
    assert not (copy / ".git").exists()


@pytest.mark.skipif(not shutil.which("rsync"), reason="rsync is not installed")
@pytest.mark.parametrize("name", LAUNCHERS)
def test_recordings_in_the_checkout_are_not_copied(name, tmp_path):
    for path in ("recordings/scores.csv", "lab/night.EDF", "lab/night.bdf", "lab/method.py"):
        Location.of(tmp_path / "checkout" / path).write("")
    copy = copy_source(launcher(name) | {"file_mounts": {"~/copy": tmp_path / "checkout"}}, tmp_path)
    assert [file.name for file in copy.rglob("*.*")] == ["method.py"]


def test_ray_starts_every_listed_host():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = launcher("on-premises")
    config["provider"]["worker_ips"].append("a-third")
    validate_config(config := prepare_config(config))
    assert [kind["min_workers"] for kind in config["available_node_types"].values()] == [3]


def test_on_aws_the_head_may_pass_the_workers_role_and_ray_takes_the_file(monkeypatch, tmp_path):
    """On moto's AWS, which stores policies and does not enforce them."""
    import boto3
    from moto import mock_aws
    from ray.autoscaler._private.aws.config import bootstrap_aws
    from ray.autoscaler._private.util import prepare_config

    for name, value in {
        "AWS_DEFAULT_REGION": "us-east-1",
        "MOTO_IAM_LOAD_MANAGED_POLICIES": "true",
        "HOME": tmp_path,
    }.items():
        monkeypatch.setenv(name, str(value))
    with mock_aws():
        template, bucket = (
            (ROOT / "clusters/aws-roles.yaml").read_text(),
            {"ParameterKey": "Bucket", "ParameterValue": "b"},
        )
        boto3.client("cloudformation").create_stack(StackName="s", TemplateBody=template, Parameters=[bucket])
        iam, config = boto3.client("iam"), launcher("aws")
        for kind in config["available_node_types"].values():
            kind["node_config"]["ImageId"] = "ami-12c6146b"
        kinds = bootstrap_aws(prepare_config(config))["available_node_types"]
        head, worker = (
            iam.get_instance_profile(InstanceProfileName=kinds[kind]["node_config"]["IamInstanceProfile"]["Name"])[
                "InstanceProfile"
            ]["Roles"][0]
            for kind in ("head", "gpu")
        )
        policy = iam.get_role_policy(RoleName=head["RoleName"], PolicyName="start-workers")["PolicyDocument"]
        [statement] = yaml.safe_load(str(policy))["Statement"]
        assert (statement["Action"], statement["Resource"]) == ("iam:PassRole", worker["Arn"])


def test_kuberays_objects_and_pods_fit_kubernetes_schemas_and_ask_for_a_token():
    from kubernetes_validate import latest_version, validate

    *plain, job = yaml.safe_load_all((ROOT / "clusters/kuberay.yaml").read_text())
    cluster = job["spec"]["rayClusterSpec"]
    head, [workers] = cluster["headGroupSpec"], cluster["workerGroupSpecs"]
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}, **group["template"]} for group in (head, workers)
    ]
    for resource in plain + pods:
        validate(resource, latest_version(), strict=True)
    assert cluster["authOptions"] == {"mode": "token"}
    assert plain[-1]["spec"]["type"] == head["serviceType"] == "ClusterIP"
    limits, told = (
        workers["template"]["spec"]["containers"][0]["resources"]["limits"],
        head["template"]["spec"]["containers"][0]["env"],
    )
    assert {
        "name": "STUDY_WORKER_NODES",
        "value": f"{workers['maxReplicas']}:{limits['cpu']}:{limits['nvidia.com/gpu']}",
    } in told


@pytest.mark.parametrize("holds", ["nothing", "a file system"])
def test_a_local_ssd_is_formatted_only_if_it_is_blank(holds, tmp_path):
    image = tmp_path / "ssd.img"
    image.write_bytes(bytes(2**24))
    attach = ["sh", "-c", 'losetup --find --show "$0"', image]
    device = subprocess.run(attach, capture_output=True, text=True).stdout.strip()
    if not device:
        pytest.skip("this user may not make a loop device")

    def folder():
        environment = os.environ | {"LOCAL_SSD_MOUNT": str(tmp_path / "mount")}
        return subprocess.check_output([ROOT / "clusters/local-ssd.sh", device], env=environment, text=True).strip()

    try:
        if holds == "a file system":
            subprocess.run(["mkfs.ext4", "-q", device], check=True)
            assert folder() == "/var/tmp"
        else:
            assert folder() == str(tmp_path / "mount/scratch")
            (tmp_path / "mount/scratch/kept").touch()
            assert [file.name for file in Path(folder()).iterdir()] == ["kept"]
    finally:
        subprocess.run(["umount", tmp_path / "mount"], capture_output=True)
        subprocess.run(["losetup", "--detach", device], check=True)
