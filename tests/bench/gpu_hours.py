"""Estimates the recipes' hours on an A100, from the operations that a step is counted to take on a fake GPU."""

import functools
import json
import tempfile

from study.common.locations import Location
from study.plans.plan import longest_trainings
from study.shards.simulated import simulated_cohort
from study.training.network import build_network
from tests.support.fake_gpu import step_on_fake_gpu
from tests.support.studies import planned

#: What the host spends on each operation that it sends to the GPU.
LAUNCH_S = 20e-6
#: Half of an A100's 312 TFLOP/s in bfloat16, and its 1,555 GB/s.
FLOPS_PER_S = 156e12
BYTES_PER_S = 1555e9
#: The fake GPU counts in float32, and training's activations are in bfloat16.
BYTES_SHARE = 0.5
#: Each recipe's people and channels on Sleep-EDF, and the epochs of a person's two nights, whole or with wake trimmed.
RECIPES = {
    "contrawr-table3": (78, 5300),
    "contrawr-figure5": (78, 5300),
    "muleeg-table1": (78, 2500),
    "sleepdpc-labels": (10, 2500),
}


@functools.cache
def step_seconds(name, params_json, signal):
    """The work of one step, and the seconds that it takes the host and the device."""
    method = build_network(name, json.loads(params_json), signal)
    work = step_on_fake_gpu(method, method.params.batch_size)
    device_s = max(work.flops / FLOPS_PER_S, BYTES_SHARE * work.bytes_moved / BYTES_PER_S)
    return work, work.launches * LAUNCH_S, device_s


def _manifest_of(folder, people, epochs, channels):
    cohort = simulated_cohort(Location.of(folder), people=1, epochs=epochs)
    night = cohort.manifest.recordings[0]
    cohort.manifest.recordings = [night.model_copy(update={"name": f"p{n}", "subject": f"p{n}"}) for n in range(people)]
    cohort.manifest.channels = cohort.manifest.channels[:channels]
    cohort.manifest.simulated = False
    cohort.manifest.save(cohort.folder)
    return cohort.folder.uri


def report():
    from methods.signal import SignalSpec

    print("| Method | Epochs | Launches | GFLOP | GB moved | Host, ms | Device, ms |")
    for name in ("contrawr", "muleeg", "sleepdpc", "relative-positioning"):
        work, host_s, device_s = step_seconds(name, "{}", SignalSpec(2, 100))
        counts = (
            f"{work.epochs} | {work.launches:,} | {work.flops / 1e9:,.0f} | {BYTES_SHARE * work.bytes_moved / 1e9:.1f}"
        )
        print(f"| `{name}` | {counts} | {1000 * host_s:.1f} | {1000 * device_s:.1f} |")
    print("| Recipe | Pretrainings | Steps | Hours, one trial at a time | Hours, the GPU full |")
    for recipe, (people, epochs) in RECIPES.items():
        with tempfile.TemporaryDirectory() as folder:
            plan = planned(_manifest_of(folder, people, epochs, 1 if "muleeg" in recipe else 2), None, recipe)
        trainings = longest_trainings(plan.initial_runs)
        alone_s = full_s = 0
        for spec in trainings:
            _, host_s, device_s = step_seconds(spec.network_method, json.dumps(spec.params), plan.data.signal)
            alone_s += spec.budget * max(host_s, device_s)
            full_s += spec.budget * max(host_s / 8, device_s)
        steps = sum(spec.budget for spec in trainings)
        print(f"| `{recipe}` | {len(trainings)} | {steps:,} | {alone_s / 3600:.1f} | {full_s / 3600:.1f} |", flush=True)
