"""The files in `clusters/`, run for real, but for `ray up`, `ray down` and `ray stop`, which act on a machine."""

import json
import os
import subprocess

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config

import study
from tests.clusters.hosts import host, network, require
from tests.clusters.test_files import LAUNCHERS, copy_source, launcher
from tests.support.processes import until
from tests.support.studies import ROOT, planned, stored

pytestmark = pytest.mark.clusters
SMALL = "--steps 40 --set batch_size=8 --set width=0.25 --seeds 1"


def start(node, lines):
    for line in lines:
        if line != "ray stop":
            node.run(f"export RAY_HEAD_IP=10.77.0.1 RAY_enable_autoscaler_v2=1; {line}")


def test_own_hosts_finish_a_study_though_one_joins_late_and_one_is_cut_off(tiny, tmp_path):
    require("rsync", "curl")
    text = (ROOT / "clusters/on-premises.yaml").read_text().replace("/CHANGE-ME/shared/shards", tiny)
    filled = {
        "/CHANGE-ME/shared": str(tmp_path),
        "~/.ssh/CHANGE-ME": "/dev/null",
        "CHANGE-ME-HEAD": "10.77.0.1",
        "CHANGE-ME-1": "10.77.0.2",
        "CHANGE-ME-2": "10.77.0.3",
    }
    for blank, value in filled.items():
        text = text.replace(blank, value)
    config, token = yaml.safe_load(text), os.urandom(32).hex()
    with network("head", "one", "two") as (switch, head, *workers):
        for node in (head, *workers):  # what `ray up` does, with the copy on the path in place of installing it
            (node.home / ".ray").mkdir()
            (node.home / ".ray/auth_token").write_text(token)
            node.environment |= {"PYTHONPATH": str(copy_source(config, node.home)), "RAY_AUTH_MODE": "token"}
            node.environment |= {"RAY_OVERRIDE_RESOURCES": '{"CPU": 1}', "STUDY_CHECKPOINT_SECONDS": "0"}
        (head.home / "ray_bootstrap_config.yaml").write_text(json.dumps(prepare_config(config | {"file_mounts": {}})))
        start(head, config["head_start_ray_commands"])
        assert any("autoscaler/_private/monitor.py" in " ".join(one.cmdline()) for one in head.processes())

        submit = "ray job submit --address http://127.0.0.1:8265 -- python -m study"
        with (tmp_path / "log").open("w") as log:
            job = head.start(f"{submit}.sweep contrawr --trials 3 --workers 2 --name s {SMALL}", stdout=log, stderr=log)
        until(lambda: (tmp_path / "runs/s/study.yaml").exists() or job.poll() is not None)
        for node in workers:
            start(node, config["worker_start_ray_commands"])

        def training():
            assert job.poll() is None, (tmp_path / "log").read_text()
            return list(tmp_path.glob("runs/s/checkpoints/network-*"))

        until(training)
        training_nodes = [
            node
            for node in (head, *workers)
            if any("RayTrainWorker" in " ".join(p.cmdline()) for p in node.processes() if p.is_running())
        ]
        assert len(training_nodes) == 2
        switch.run(f"ip link set {training_nodes[-1].name} down")
        assert job.wait(900) == 0, (tmp_path / "log").read_text()
        checked = head.run(f"{submit}.check --workers 2")
    print((tmp_path / "log").read_text(), checked)
    runs = stored(tmp_path / "runs/s").read_runs()
    assert {run.status for run in runs} <= {"finished", "pruned"}
    assert sorted(run.trial for run in runs if run.role == "trial") == [0, 1, 2]
    plan = planned(tiny, None, tmp_path / "runs/s/study.yaml")
    assert {run.key for run in runs} == {run.key for run in plan.known_runs({run.key: run for run in runs})}
    assert len({run.run_id for run in runs} - {""}) == len(runs)
    assert "ok      an all-reduce between 2 workers" in checked
    assert checked.count("writing the workspace") == 2


SLURM = """
ClusterName=test
SlurmctldHost=node(127.0.0.1)
AuthType=auth/none
CredType=cred/none
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
GresTypes=gpu
SlurmdParameters=config_overrides
CommunicationParameters=NoAddrCache
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=20000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def test_slurm_finishes_a_study_beside_a_neighbour_on_rays_ports(tiny):
    require("sbatch", "slurmctld", "slurmd")
    with host("node") as node:
        (node.home / "slurm.conf").write_text(SLURM.format(home=node.home))
        node.environment |= {"SLURM_CONF": str(node.home / "slurm.conf"), "STUDY_DATA": tiny, "PYTHONPATH": str(ROOT)}
        node.run("ip address add 127.0.0.2/8 dev lo && mkdir state spool")
        for line in (
            "slurmctld -D",
            "slurmd -D -N localhost",
            *(f"python -m http.server {n}" for n in (8265, 6379, 10001, 52365)),
        ):
            node.start(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        node.run("for _ in $(seq 60); do sinfo -h -o %t | grep -q idle && exit; sleep 1; done; exit 1")
        sizes = "--nodes=1 --cpus-per-task=2 --gpus-per-node=0"
        job = f"{ROOT}/clusters/slurm.sbatch contrawr --plan grid --name s {SMALL}"
        node.run(f"sbatch --wait {sizes} {job} || ! cat slurm-*.out")
        assert set(study.load_results(node.home / "runs/s").status) == {"finished"}


def test_one_machine_takes_the_readmes_job(tiny):
    require("rsync", "curl")
    with host("laptop") as node:
        source = copy_source(launcher("aws"), node.home)
        node.environment["STUDY_DATA"] = tiny
        node.start(f"cd {source} && clusters/one-machine.sh", stdout=subprocess.DEVNULL)
        node.run("for _ in $(seq 90); do curl -s -o /dev/null http://127.0.0.1:52365 && exit; sleep 1; done; exit 1")
        job = f"ray job submit --working-dir . -- python -m study.sweep contrawr --trials 1 {SMALL}"
        assert f"Report: {source}/runs/" in node.run(f"cd {source} && RAY_AUTH_MODE=token {job}")


def test_the_set_up_commands_install_it_in_a_clean_home(tmp_path):
    """With the system's own Python, which Debian marks as externally managed. It needs a package index."""
    require("rsync")
    environment = os.environ | {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}
    environment.pop("PYTHONPATH", None)
    copy_source(launcher("aws"), tmp_path)
    lines = dict.fromkeys(line for name in LAUNCHERS for line in launcher(name)["setup_commands"])
    providers = "import ray.autoscaler._private.aws.node_provider, ray.autoscaler._private.gcp.node_provider"
    dry_run = f". ~/.bashrc && sleepsweep sweep contrawr --dry-run && python -c '{providers}'"
    for line in [*lines, dry_run]:
        done = subprocess.run(["bash", "-c", line], env=environment, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, line + done.stdout[-2000:] + done.stderr[-2000:]
    subprocess.run(["rm", "-rf", tmp_path / "venv", tmp_path / ".cache"], check=True)
