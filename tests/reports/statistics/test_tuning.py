import html
import re
import shlex

import numpy as np
import pytest
from scipy import stats

from reports.metadata import SearchRange
from reports.page.render import render
from reports.page.search_advice import describe_failed_trials, edge_warning
from reports.page.sections.base import ReportInputs
from reports.statistics.tuning import failure_region, tuning_curve
from study.__main__ import main
from study.plans.registry import results_of
from tests.reports.tables_of_results import Noise, results, with_failures
from tests.support.studies import SMALL, run_study

RANGES = {
    "sigma": SearchRange(low=0.1, high=10, log=True, wider=(0.01, 100)),
    "margin": SearchRange(low=0, high=1, log=False, wider=(0, 1)),
}


def searched(score, count=40, seed=0, methods="m"):
    rng = np.random.default_rng(seed)
    points = [(name, {"sigma": 10 ** rng.uniform(-1, 1), "margin": rng.random()}) for name in methods * count]
    truths = [(name, point, score(**point)) for name, point in points]
    made = results("search", truths, Noise(seeds=1, ease=0), controls={}, ranges=dict.fromkeys(methods, RANGES))
    for number, run in enumerate(made.runs):
        made.runs[number] = run.replace(trial=number, steps=100, drawn_at_random=True, metric="accuracy")
    return made


@pytest.mark.parametrize("draws", [8, 30, 200])
def test_the_tuning_curves_band_holds_the_true_median_of_the_best(draws):
    rng, truth, counts = np.random.default_rng(0), stats.beta(5, 2), [1, 4, 20]
    medians = np.median(np.maximum.accumulate(truth.rvs((20_000, 20), rng), 1), 0)[np.subtract(counts, 1)]
    curves = np.array(
        [[(one.value, one.low, one.high) for one in tuning_curve(truth.rvs(draws, rng), counts)] for _ in range(500)]
    )
    assert ((curves[..., 1] <= medians) & (medians <= curves[..., 2])).mean(0).min() >= 0.93
    assert np.isinf(curves[:, -1, 2]).all() == (draws < 200)
    if draws == 200:
        assert curves[..., 0].mean(0) == pytest.approx(medians, abs=0.01)
        assert np.median(curves[..., 2] - curves[..., 1]) < 0.08


def test_methods_share_one_figure_and_only_random_draws_enter_it():
    made = searched(lambda sigma, margin: 0.5 + 0.3 * margin, 12, methods="ab")
    made.runs[10:] = [run.replace(drawn_at_random=False) for run in made.runs[10:]]
    files = render(made)
    assert [line.split(",")[:3] for line in files["tables/tuning.csv"].splitlines()[1:]] == [
        ["a", "12", "5"],
        ["b", "12", "5"],
    ]
    assert all(f"{name}, expected from random" in files["figures/tuning-curves.svg"].decode() for name in "ab")


def test_only_a_best_at_the_edge_is_warned_of_and_only_that_end_moves():
    def warning(score):
        made = searched(score, 60)
        return edge_warning(results_of(made.metadata, made.runs))

    assert warning(lambda sigma, margin: 0.9 - 0.3 * abs(np.log10(sigma)) - 0.3 * abs(margin - 0.5)) is None
    found = warning(lambda sigma, margin: 0.6 + 0.3 * np.log10(sigma) - 0.1 * abs(margin - 0.5))
    assert "the high end of sigma (0.1 to 10)" in found.text
    assert found.flags == ["--vary", "sigma=0.1:100:log", "--vary", "margin=0:1"]
    found = warning(lambda sigma, margin: 0.9 - 0.6 * margin - 0.05 * abs(np.log10(sigma)))
    assert ("low end of margin (0 to 1, which can go no further)" in found.text, found.flags) == (True, [])


def test_the_command_that_widens_a_search_runs_and_keeps_to_valid_values(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "reports.page.search_advice.parameters_at_edge", lambda trials, ranges: {"sigma": "low", "margin": "high"}
    )
    folder = run_study(tmp_path / "s", tiny, trials=2, seeds=1, set=SMALL)
    page = html.unescape(
        render(
            ReportInputs(folder.read_metadata(), folder.read_runs(), folder.read_results().plan, folder=folder.root.uri)
        )["report.html"]
    )
    [command] = re.findall(r'<pre class="command">(sleepsweep .*-wider.*)</pre>', page)
    assert "sigma=0.11:10:log" in command and "margin=0.01:0.97:log" in command
    monkeypatch.chdir(tmp_path / "s")
    assert main([*shlex.split(command)[1:], "--dry-run"]) == 0
    assert "varies lr, sigma, margin, temperature" in capsys.readouterr().out


def test_the_place_of_the_failures_is_named():
    made = with_failures(searched(lambda sigma, margin: 0.6), lambda run: run.params["sigma"] > 3)
    failed = [run.params["sigma"] for run in made.runs if run.status == "failed"]
    [said] = describe_failed_trials(results_of(made.metadata, made.runs))
    assert f"{len(failed)} of the {len(failed)} with sigma at least {min(failed):.4g}, and 0 of the others" in said
    assert said in html.unescape(render(made)["report.html"])


def test_failures_at_random_are_seldom_given_a_place():
    made, rng = searched(lambda sigma, margin: 0.6), np.random.default_rng(1)
    placed = 0
    for _ in range(200):
        made.runs = [run.replace(status="failed" if rng.random() < 0.2 else "finished") for run in made.runs]
        placed += failure_region(made.runs, ["sigma", "margin"]) is not None
    assert placed <= 10
