"""What a study costs beyond its training. Each function runs in a process of its own."""

import logging
import os
import tempfile
import threading
import time
from contextlib import nullcontext
from pathlib import Path

import psutil

import study
from study.common.locations import Location
from study.shards.manifest import Cohort


def timed(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def bare_task():
    """The least that anything on torch and Ray takes."""
    import torch

    from study.cluster.session import ray_session

    with ray_session() as ray:
        return ray.get(ray.remote(lambda: float(torch.ones(1))).remote())


def probes(shards):
    """Seconds for a one-step trial with plain layers, and with folded ones."""
    from study.evaluation import embedding
    from study.record.folder import StudyFolder
    from study.training.process import configure_process
    from tests.support.studies import job_of, planned

    configure_process(1)
    plan, ways, seconds = planned(shards, plan="grid", seeds=1, steps=1), (nullcontext, embedding.folded), []
    for embedding.folded in (ways[1], *ways, *ways):
        with tempfile.TemporaryDirectory() as folder:
            job = job_of(plan.initial_runs[:1], plan, StudyFolder(Location.of(folder)), lambda run: None)
            seconds.append(timed(job.execute))
    return min(seconds[1::2]), min(seconds[2::2])


def run_queue(shards, count):
    """The driver's mean seconds when a run ends, and the report's seconds, in a grid of about `count` runs."""
    import numpy as np

    from reports.runs import Scores
    from study.engine.metadata import make_metadata
    from study.engine.run_queue import Kind, RunQueue
    from study.record.folder import StudyFolder
    from study.tracking.mirror import MlflowMirror
    from tests.support.studies import planned

    plan = planned(shards, "psd", plan="grid", seeds=count // 30, vary={"label_fraction": list(np.arange(1, 11) / 11)})
    rng, people = np.random.default_rng(0), plan.data.splits[0]

    def scores(names):
        return Scores(subjects=names, confusion=rng.poisson(5 + 40 * np.eye(5), (len(names), 5, 5)).tolist())

    with tempfile.TemporaryDirectory() as root:
        folder, metadata = StudyFolder(Location.of(root)), make_metadata(plan, "bench")
        folder.save(plan.config, metadata, plan.data.splits)
        queue, seconds = RunQueue(plan, folder, MlflowMirror(None, metadata, plan.config), ""), 0
        while job := queue.next_job(Kind):
            for spec in job:
                staging = {"validation": scores(people.validation), "test": scores(people.test)}
                run = spec.replace(status="finished", outcomes={"staging": staging})
                seconds += timed(lambda: (queue.record(run), queue.progress(1)))  # noqa: B023
            queue.release(job)
        return len(queue.runs), seconds / len(queue.runs), timed(lambda: study.build_report(root))


def bytes_read(shards, workers, passes):
    """The bytes that a local S3 server sends to so many streaming workers, as a multiple of the cohort's."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    application, sent = DomainDispatcherApplication(create_backend_app), []

    def counting(environ, start_response):
        for chunk in application(environ, start_response):
            sent.append(len(chunk))
            yield chunk

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, counting, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ.update(AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.port}", AWS_EC2_METADATA_DISABLED="true")
    os.environ.update(AWS_ACCESS_KEY_ID="x", AWS_SECRET_ACCESS_KEY="x")
    import requests

    from study.cluster.session import ray_session

    requests.put(f"{os.environ['AWS_ENDPOINT_URL']}/bucket", timeout=10).raise_for_status()
    cohort, bucket = Cohort.open(Location.of(shards)), Location.of("s3://bucket")
    cohort.manifest.save(bucket)
    for file in cohort.shard_folder.children():
        (bucket / "epochs" / file.name).write(file.read())
    sent.clear()
    with tempfile.TemporaryDirectory() as os.environ["STUDY_NODE_DISK"], ray_session() as ray:
        ray.get([ray.remote(num_cpus=0)(_stream).remote(rank, workers, passes) for rank in range(workers)])
    return sum(sent) / sum(Path(file).stat().st_size for file in cohort.shard_folder.children())


def _stream(rank, workers, passes):
    import torch

    from methods.samplers import Epochs
    from study.plans import batch_order
    from study.training.ray_readers import StreamingReader
    from study.training.worker_group import WorkerGroup
    from tests.bench.product import _loader

    batch_order.WINDOW_RECORDINGS = 4
    batches = _loader("s3://bucket", StreamingReader("bench"), Epochs(), 16 * workers)
    for _ in batches.batches(0, passes * batches.order.steps_per_pass, WorkerGroup(torch.device("cpu"), rank, workers)):
        pass


def probe_memory(epochs, bounded):
    """The most memory, beyond what was held before, of fitting a probe on so many epochs of 384 features."""
    import numpy as np
    import torch

    from study.common import scratch
    from study.probes.base import Night
    from study.probes.registry import make_probe
    from study.training.process import configure_process
    from tests.support.probes import fitted

    def held():
        memory = psutil.Process().memory_info()
        return memory.rss - getattr(memory, "shared", 0)  # pages of files can be dropped

    def watch():
        while True:
            marks.append(held())
            time.sleep(0.01)

    configure_process(1)
    scratch.MEMORY_BYTES = scratch.MEMORY_BYTES if bounded else float("inf")
    rng = np.random.default_rng(0)
    stages, night = rng.integers(5, size=epochs), rng.normal(size=(1000, 384)).astype(np.float32)
    fitted("logistic", night, stages[:1000])
    marks = [held()]
    threading.Thread(target=watch, daemon=True).start()
    features = scratch.empty_matrix(epochs, 384)
    for start in range(0, epochs, 1000):
        rows = slice(start, start + 1000)
        features[rows] = night + np.eye(384)[stages[rows]]
    nights = zip(torch.from_numpy(features).split(1000), torch.from_numpy(stages).split(1000), strict=True)
    make_probe({"probe": "logistic"}, 384).fit([Night(rows, torch.arange(1000), labels) for rows, labels in nights])
    return max(marks) - marks[0]
