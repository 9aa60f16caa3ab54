"""`study.fit_scaling_law` on published runs, and on simulated ones whose law is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import study
from reports.statistics.scaling_law import Curve, Sizes


def true_law(table):
    return 0.2 + 3 * table.parameters**-0.3 + 4 * table.seen**-0.35


def decades(table):
    return np.log10(table.parameters * table.seen) - 8


def simulated(error=true_law, noise=0.005, seed=0):
    sizes = np.geomspace(1e4, 1e7, 7)
    table = pd.DataFrame(
        [(size, data, data) for size in sizes for data in sizes], None, ["parameters", "unique", "seen"]
    )
    return table.assign(error=error(table) * np.exp(np.random.default_rng(seed).normal(0, noise, len(table))))


def foretell(table):
    """Fits the cheaper four fifths. Returns the law, its misses of the rest, its coverage and its intervals' width."""
    ordered = table.loc[(table.parameters * table.seen).sort_values(kind="stable").index]
    cheap = ordered[: len(table) * 4 // 5]
    costly = ordered[len(cheap) :]
    law = study.fit_scaling_law(cheap)
    foretold = law.predict(costly)
    width = ((foretold.high - foretold.low) / foretold.estimate).median()
    return (
        law,
        (foretold.estimate / costly.error - 1).abs(),
        costly.error.between(foretold.low, foretold.high).mean(),
        width,
    )


def test_chinchilla_has_its_published_exponents_and_its_costliest_runs_are_foretold(real):
    table = pd.read_csv(real / "scaling" / "chinchilla.csv").sort_values("error")[:-5]
    law = study.fit_scaling_law(table)
    assert law.exponents == pytest.approx({"parameters": 0.347, "data": 0.367}, abs=0.01)
    assert law.holds
    _, misses, coverage, width = foretell(table)
    assert misses.median() < 0.015
    assert coverage >= 0.8
    assert width < 0.1


def test_repeated_data_is_foretold_better_than_by_a_law_that_ignores_repeats(real):
    table = pd.read_csv(real / "scaling" / "repeated-data.csv")
    _, misses, coverage, width = foretell(table)
    _, plain_misses, _, _ = foretell(table.assign(unique=table.seen))
    assert misses.median() < min(0.015, plain_misses.median() / 2)
    assert coverage >= 0.8
    assert width < 0.2


def test_a_known_law_is_recovered_in_any_unit_and_order():
    table = simulated()
    law = study.fit_scaling_law(table)
    assert law.holds
    assert law.exponents == pytest.approx({"parameters": 0.3, "data": 0.35}, abs=0.02)
    rescaled = (table * [1e-6, 1e3, 1e3, 100]).iloc[::-1]
    assert study.fit_scaling_law(rescaled).exponents == pytest.approx(law.exponents, abs=1e-3)
    assert law.predict(rescaled[:3]).index.tolist() == [48, 47, 46]


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_the_exponents_intervals_cover_the_true_ones(noise):
    laws = [study.fit_scaling_law(simulated(noise=noise, seed=seed)).exponent_intervals for seed in range(30)]
    for name, truth in {"parameters": 0.3, "data": 0.35}.items():
        low, high = np.array([law[name] for law in laws]).T
        assert np.mean((low <= truth) & (truth <= high)) >= 0.9 and np.median(high - low) < 15 * noise


def test_a_few_diverged_runs_do_not_move_the_law():
    table = simulated()
    table.loc[[3, 17, 30], "error"] *= 3
    assert study.fit_scaling_law(table).exponents == pytest.approx({"parameters": 0.3, "data": 0.35}, abs=0.03)


@pytest.mark.parametrize(
    "error",
    [
        lambda table: np.maximum(true_law(table), 0.33),
        lambda table: 0.7 - 0.012 * decades(table) ** 2,
        lambda table: true_law(table) + 0.01 * np.maximum(decades(table) - 2.5, 0) ** 2,
    ],
    ids=["ceiling", "bend", "peak"],
)
def test_a_curve_of_another_shape_is_not_believed_or_is_covered(error):
    law, _, coverage, _ = foretell(simulated(error))
    assert not law.holds or coverage >= 0.8
    assert not study.fit_scaling_law(simulated(error)).holds


def test_the_derivatives_are_those_of_the_law():
    sizes = Sizes(np.array([1.0, 5, 20]), np.array([3.0, 1, 0.5]), np.array([3.0, 9, 80]))
    curve = Curve(np.array([-1, -1.5, 0.3, -1.2, 0.4, 2, -3, 4, 2, 0.7]), 4, 2, 0.5)
    numeric = approx_fprime(curve.coefficients, lambda values: curve.with_coefficients(values).log_error(sizes))
    assert curve.jacobian(sizes) == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda table: table[:6], "too few runs"),
        (lambda table: table[:0], "too few runs"),
        (lambda table: table.assign(parameters=5, seen=np.arange(49) + 1e7), "parameters does not vary"),
        (lambda table: table.assign(unique=5, seen=5, parameters=np.arange(49) + 1), "data .* does not vary"),
        (lambda table: table.assign(error=table.error - 0.4), "`error` must be a positive number"),
        (lambda table: table.assign(seen=table.seen.where(table.index != 4)), "row 4 has nan"),
        (lambda table: table.assign(parameters="70M"), "row 0 has 70M"),
        (lambda table: table.assign(parameters=table.seen / 20 + table.index), "grow together"),
        (lambda table: table.drop(columns="unique"), "one column named `unique`"),
        (lambda table: pd.concat([table] * 500), "at most 20,000"),
        (lambda table: "runs.csv", "give a DataFrame"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(spoil, cause):
    with pytest.raises(study.StudyError, match=cause):
        study.fit_scaling_law(spoil(simulated()))
