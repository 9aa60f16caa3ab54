"""Prints each speed figure beside its baseline, measured in turn in one run.

python -m tests.bench [PART ...]
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np

import study
from study.cluster.machine import usable_cores
from study.common.locations import Location
from study.shards.simulated import simulated_cohort
from tests.bench import replay
from tests.bench.studies import timed
from tests.support.files import eeg, staged, write_edf
from tests.support.studies import ROOT, call

COHORT_SIZES = (500, 5000, 15_000)


def start(function, *arguments):
    module, name = function.split(".")
    plain = json.loads(json.dumps(arguments, default=str))
    code = f"import json, tests.bench.{module} as m; print('\\n' + json.dumps(m.{name}(*{plain!r})))"
    return subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=ROOT
    )


def result(process):
    printed, errors = process.communicate()
    assert process.returncode == 0, errors
    return json.loads(printed.splitlines()[-1])


def measure(function, *arguments):
    return result(start(function, *arguments))


def show(figure, ours, baseline, unit):
    print(f"{figure:58} {ours:9,.0f} against {baseline:7,.0f} {unit}: {ours / baseline:.2f} ×", flush=True)


class Bench:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.shards = simulated_cohort(Location.of(self.folder / "shards")).folder.uri

    @cached_property
    def files(self):
        measure("baseline.write_files", self.shards, self.folder / "files")
        return self.folder / "files"

    @cached_property
    def small(self):
        return simulated_cohort(Location.of(self.folder / "small"), people=10, epochs=40).folder.uri

    def baseline(self, function, *arguments, way=None):
        """Each process's result, in an arrangement of processes and their loaders' workers; by default its best."""
        processes, workers = way or self.best_way
        words = (f"baseline.{function}", self.files, *arguments, workers, usable_cores() // processes)
        return [result(process) for process in [start(*words) for _ in range(processes)]]

    @cached_property
    def best_way(self):
        ways = [(1, 0), (1, 1), (1, 2), (usable_cores(), 0), (usable_cores(), 1)]
        best = max(ways, key=lambda way: sum(self.baseline("rate", "contrawr", 256, 6, way=way)))
        print(f"The baseline does best as {best[0]} processes, with {best[1]} loader workers each", flush=True)
        return best

    def side_by_side(self, *arguments):
        """As a sweep runs: a one-thread trial on each core."""
        return sum(map(result, [start("product.rate", self.shards, *arguments, 1) for _ in range(usable_cores())]))

    def training(self):
        rounds = [
            [
                sum(self.baseline("rate", "contrawr", 256, 12)),
                *(self.side_by_side("contrawr", 256, 12, precision) for precision in ("auto", "float32")),
                *(
                    measure("product.rate", self.shards, "contrawr", 256, 12, p, usable_cores())
                    for p in ("auto", "float32")
                ),
            ]
            for _ in range(2)
        ]
        baseline, *ours = np.mean(rounds, 0)
        ways = ("a trial a core", "a trial a core, float32", "one trial", "one trial, float32")
        for way, rate in zip(ways, ours, strict=True):
            show(f"ContraWR, batch 256, {way}", rate, baseline, "epochs/s")

    def methods(self):
        for name, size, steps in (("muleeg", 64, 4), ("sleepdpc", 8, 4), ("relative-positioning", 100, 6)):
            baseline = sum(self.baseline("rate", name, size, steps))
            show(
                f"{name}, the paper's network, batch {size}",
                self.side_by_side(name, size, steps, "auto"),
                baseline,
                "epochs/s",
            )

    def sweep(self):
        """The baseline runs two trials or more, each as a process."""
        rounds = -(-2 // (processes := self.best_way[0]))
        baseline_s = timed(lambda: [self.baseline("trial", 256, 100) for _ in range(rounds)]) / (rounds * processes)
        words = ["contrawr", "--data", self.shards, "--workspace", self.folder, "--name", "sweep", "--plan", "grid"]
        words += ["--seeds", 1, "--steps", 100, "--set", "batch_size=256", "--vary", "sigma=1,2,3,4,5,6,7,8"]
        ours_s = timed(lambda: call("sweep", *words).check_returncode())
        show("A sweep of 8 trials × 100 steps, report included", 8 * 3600 / ours_s, 3600 / baseline_s, "trials/h")
        table = study.load_results(self.folder / "sweep").query("role == 'trial'")
        ends = sorted(file.stat().st_mtime for file in (self.folder / "sweep/checkpoints").glob("network-*"))
        period_s = (sum(ends[-usable_cores() :]) - sum(ends[: usable_cores()])) / (8 - usable_cores())
        print(f"One more trial costs {period_s - table.train_s.mean():.1f} s of one core beyond its training")
        print(f"Its training waits for data {table.data_wait_share.mean():.1%} of the time", flush=True)

    def data(self):
        large = self.folder / "large"
        shutil.copytree(self.shards, large)
        manifest = json.loads((large / "manifest.json").read_text())
        for entry in list(manifest["recordings"]):
            for copy in range(9):
                os.link(large / "epochs" / entry["shard"], large / "epochs" / f"{copy}-{entry['shard']}")
                manifest["recordings"].append(
                    entry | {"name": f"{copy}-{entry['name']}", "shard": f"{copy}-{entry['shard']}"}
                )
        (large / "manifest.json").write_text(json.dumps(manifest))
        found = measure("product.data_path", self.shards, large, 70)
        show("The data path alone, cached", found["alone"], measure("baseline.reading", self.files, 7000), "epochs/s")
        show(
            "Ten times the cohort, streamed, against cached",
            found["streamed"]["rate"],
            found["cached"]["rate"],
            "epochs/s",
        )
        size = sum(file.stat().st_size for file in (large / "epochs").iterdir())
        print(f"  it takes {size / 1e6:.0f} MB, and the object store holds {found['store'] / 1e6:.0f} MB")
        for way in ("cached", "streamed"):
            print(
                f"  {way}: waits {found[way]['wait']:.1%} of the time, in {found[way]['memory'] / 1e6:.0f} MB",
                flush=True,
            )

    def sweep_s(self, workspace, *words):
        common = ["contrawr", "--plan", "grid", "--seeds", 1, "--workspace", self.folder / workspace]
        return timed(lambda: call("sweep", *common, *words).check_returncode())

    def start(self):
        """The used workspace's study has another setting, so only its controls are the same."""
        rounds = []
        for number in range(2):
            words = [f"start-{number}", "--data", self.shards, "--steps", 1]
            bare_s = timed(lambda: measure("studies.bare_task"))
            in_process_s = self.sweep_s(f"in-process-{number}", *words[1:], "--in-process")
            rounds.append([bare_s, self.sweep_s(*words), self.sweep_s(*words, "--set", "sigma=3"), in_process_s])
        bare_s, new_s, used_s, in_process_s = np.median(rounds, 0)
        show("A one-step sweep, against importing and one task", new_s, bare_s, "s")
        show("  the same in a used workspace", used_s, bare_s, "s")
        show("  the same in a new workspace, with --in-process", in_process_s, bare_s, "s")

    def estimate(self):
        studies = {
            "a grid": ["contrawr", "--plan", "grid", "--seeds", 2, "--steps", 200, "--vary", "sigma=1,2"],
            "a search": ["moco", "--trials", 8, "--seeds", 1, "--steps", 200],
            "two methods": ["muleeg", "relative-positioning", "--plan", "grid", "--seeds", 1, "--steps", 100],
        }
        for name, words in studies.items():
            words += ["--data", self.shards, "--workspace", self.folder / f"estimate {name}"]
            minutes = int(re.search(r"about (\d+) minute", call("sweep", *words, "--dry-run").stdout)[1])
            real_s = timed(lambda words=words: call("sweep", *words).check_returncode())
            show(f"--dry-run's estimate of {name}, against its time", 60 * minutes, real_s, "s")

    def feeding(self):
        for name, step in (("Sleeps", "sleeps 10 ms"), ("Launches", "keeps Python busy")):
            large, small = measure("feeding.large_and_small_batches", self.shards, name)
            show(f"A step that {step}: batches of 256 against 2", large, small, "steps/s")

    def streaming(self):
        found = measure("feeding.streamed_pass", 256)
        disk_rate = found.pop("disk")
        print(f"A pass over 3 GB with a 10 ms step, which takes 300 MB/s; the disk gives {(disk_rate or 0) / 1e6:.0f}")
        for way, one in found.items():
            waits = f"waits {one['wait']:.1%} of the time, after {one['first_wait_s']:.1f} s for the first window"
            print(f"  {way}: {one['rate']:.0f} steps/s; {waits}", flush=True)
        if "cold" in found:
            print(f"  cold, the training thread itself read {found['cold']['thread_bytes'] / 1e6:.0f} MB from the disk")

    def packing(self):
        packed_s, whole_s = measure("feeding.packed_and_whole", self.small, self.folder / "packing", 4000)
        show(
            "Four trials on one logical GPU, packed against in turn",
            4 * 3600 / packed_s,
            4 * 3600 / whole_s,
            "trials/h",
        )

    def stages(self):
        reserved_s, training_s, probes_s = measure(
            "feeding.share_of_training", self.small, self.folder / "stages", 8, 3000, 45
        )
        show("Training, against the time for which the GPU is reserved", training_s, reserved_s, "s")
        show("  against training and probing in turn", training_s, training_s + probes_s, "s")

    def planning(self):
        from study.plans.registry import PLANS

        for people in COHORT_SIZES:
            shards = measure("cohort_size.make_cohort", self.folder / f"nights-{people}", people, 1000)
            found = {plan: measure("cohort_size.dry_run", shards, self.folder / "planning", plan) for plan in PLANS}
            times = ", ".join(f"{plan} {seconds:.0f} s" for plan, (seconds, _) in found.items())
            memory = max(size for _, size in found.values())
            print(f"--dry-run for {people:,} people: {times}; at most {memory / 1e6:.0f} MB", flush=True)

    def cohorts(self):
        for people in COHORT_SIZES:
            shards = measure("cohort_size.make_cohort", self.folder / f"naps-{people}", people, 10)
            caching_ms = 1000 * measure("cohort_size.caching", shards)
            print(f"{people:,} people of 10 epochs: caching {caching_ms:.1f} ms a shard")
            each_s, report_s, memory = measure(
                "cohort_size.evaluating_and_reporting", shards, self.folder / f"s{people}"
            )
            print(f"  embedding and evaluating {each_s:.0f} s a run; report {report_s:.0f} s; {memory / 1e6:.0f} MB")
            print(f"  a target at 768 dimensions {measure('cohort_size.target', people, 768):.0f} s a run", flush=True)

    def probes(self):
        for name in ("logistic", "logistic-unscaled", "rectified", "context", "mlp", "knn", "svm"):
            seconds, stated_s, size, accuracy = measure("cohort_size.probe", name, 768)
            show(f"{name}, {size / 1e6:.1f} MB, {accuracy:.1%} right; against what it states", seconds, stated_s, "s")

    def arithmetic(self):
        flops = measure("product.flops_per_epoch", "sleepdpc")
        matmul = sum(map(result, [start("product.matmul_rate") for _ in range(usable_cores())]))
        ours = flops * self.side_by_side("sleepdpc", 8, 4, "float32")
        show("SleepDPC's step, against multiplying matrices", ours / 1e9, matmul / 1e9, "GFLOP/s")

    def hours(self):
        from tests.bench import gpu_hours

        gpu_hours.report()

    def gpu(self):
        """At the papers' batch sizes. `BENCH_DEVICE=cpu` rehearses it with small ones."""
        device = os.environ.get("BENCH_DEVICE", "cuda")
        name = measure("product.gpu_name") if device == "cuda" else "A rehearsal on the CPU"
        if not name:
            print("There is no GPU here.")
            return
        trials = min(4, usable_cores())
        print(f"{name}, with {usable_cores()} cores. Please send us this table, in epochs a second:\n")
        print(f"| Method | Batch | Baseline | One trial | Ratio | {trials} trials at once | Ratio |")
        print("|---|---|---|---|---|---|---|")
        for method, size in {"contrawr": 256, "muleeg": 256, "sleepdpc": 64, "relative-positioning": 100}.items():
            size, steps = (size, 110) if device == "cuda" else (2, 3)
            loaders = usable_cores() - 1
            baseline = measure("baseline.rate", self.files, method, size, steps, loaders, 1, device)
            words = ("product.rate", self.shards, method, size, 5 * steps, "auto", 1, device)
            alone = measure(*words)
            processes = [start(*words) for _ in range(trials)]
            try:
                together = sum(map(result, processes))
                packed = f"{together:,.0f} | {together / baseline:.1f}"
            except AssertionError as error:
                if "out of memory" not in str(error):
                    raise
                for process in processes:
                    process.kill()
                packed = "out of memory |"
            print(
                f"| {method} | {size} | {baseline:,.0f} | {alone:,.0f} | {alone / baseline:.1f} | {packed} |",
                flush=True,
            )

    def probe(self):
        plain_s, folded_s = measure("studies.probes", self.shards)
        show("One more trial's probe, against plain layers", 1000 * folded_s, 1000 * plain_s, "ms")
        for epochs in (100_000, 1_000_000):
            ours, plain = (measure("studies.probe_memory", epochs, bounded) / 1e6 for bounded in (True, False))
            show(f"The probe's memory for {epochs:,} epochs, against unbounded", ours, plain, "MB")

    def queue(self):
        for count in (400, 5000, 20_000):
            runs, each_s, report_s = measure("studies.run_queue", self.small, count)
            print(
                f"Of {runs:,} runs, each end takes the driver {1000 * each_s:.1f} ms; report, {report_s:.0f} s",
                flush=True,
            )

    def bucket(self):
        print(
            f"Two workers and three passes read the cohort {measure('studies.bytes_read', self.small, 2, 3):.2f} times"
        )

    def reuse(self):
        words = ["--data", self.small, "--steps", 400, "--set", "batch_size=128", "--vary", "sigma=1,2"]
        first_s, second_s = (self.sweep_s("reuse", *words, "--set", f"probe={name}") for name in ("logistic", "knn"))
        show("A study that changes only the probe, against the first", second_s, first_s, "s")

    def embed(self):
        rate, bare_rate = measure("embedding.rates", self.folder / "embed")
        show("embed, against a bare loop over the encoder on each core", rate, bare_rate, "epochs/s")

    def search(self):
        for table in ("contrawr", "moco"):
            replay.report(table)

    def prepare(self):
        """Nights in Sleep-EDF's shape: 22 hours, three channels at 100 Hz and four at 1 Hz."""
        seconds, raw = 22 * 3600, self.folder / "raw"
        fast = [(name, eeg(name, seconds)) for name in ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")]
        slow = [(f"slow {number}", eeg(number, seconds, 1), 1) for number in range(4)]
        for night in range(4):
            signals = [(name, np.roll(values, 7 * night)) for name, values in fast] + slow
            write_edf(raw / f"n{night}-PSG.edf", signals, record_s=30)
            write_edf(raw / f"n{night}-Hypnogram.edf", [], annotations=staged(["W", "2"] * 1320))
        (self.folder / "pickles").mkdir()
        baseline_s = measure("baseline.prepare", raw, self.folder / "pickles")
        show(
            "prepare",
            4 * 3600 / measure("product.prepare", raw, self.folder / "out")[0],
            4 * 3600 / baseline_s,
            "nights/h",
        )

    def memory(self):
        hours = [(name, eeg(name, 4 * 3600)) for name in ("Fpz-Cz", "Pz-Oz")]
        for first, count in ((0, 15), (15, 150)):
            for night in range(first, count):
                write_edf(
                    self.folder / f"many/n{night}.edf", [(n, np.roll(x, 7 * night)) for n, x in hours], record_s=30
                )
            peak = measure("product.prepare", self.folder / "many", self.folder / f"many-{count}")[1]
            print(f"prepare, {count} nights of 4 hours: at most {peak / 1e6:.0f} MB", flush=True)

    def help(self):
        for words in (["--help"], ["contrawr", "--trails", "3"], ["contrawer"]):
            print(f"sweep {' '.join(words)}: {timed(lambda words=words: call('sweep', *words)):.2f} s", flush=True)


PARTS = ("gpu", "help", "prepare", "memory", "training", "methods", "data", "sweep", "search")
PARTS += ("start", "probe", "queue", "bucket", "reuse")
PARTS += ("feeding", "streaming", "packing", "stages", "estimate", "arithmetic", "hours", "embed")
PARTS += ("planning", "cohorts", "probes")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(temporary)
        for part in parser.parse_args().parts or PARTS:
            getattr(bench, part)()
