import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from methods.samplers import Pairs, Segments, Triples, neighbours

clocks = st.lists(st.sampled_from([1, 1, 1, 1, 2, 7, 40]), min_size=1, max_size=120).map(np.cumsum)


def draw(sampler, clock, seed=0):
    return sampler.draw(clock, np.full(len(clock), -1), np.random.default_rng(seed))


@given(clocks, st.integers(1, 10), st.integers(11, 60))
def test_pairs_keep_their_distances_by_the_clock(clock, near, far):
    rows, target = draw(Pairs(near, far), clock)
    apart = np.abs(clock[rows[:, 0]] - clock[rows[:, 1]])
    assert np.where(target, (apart > 0) & (apart <= near), apart >= far).all()
    distances = np.abs(clock[:, None] - clock)
    possible = ((distances > 0) & (distances <= near)).any(1) & (distances >= far).any(1)
    assert rows[:, 0].tolist() == np.flatnonzero(possible).tolist()


@given(clocks, st.integers(2, 10), st.integers(11, 60))
def test_triples_are_in_order_or_far_apart(clock, near, far):
    rows, target = draw(Triples(near, far), clock)
    first, middle, last = clock[rows].T
    assert ((last - first >= 2) & (last - first <= near)).all()
    away = (np.abs(middle - first) >= far) & (np.abs(middle - last) >= far)
    assert np.where(target, (first < middle) & (middle < last), away).all()
    assert len(draw(Triples(near, far), clock, seed=1).rows) == len(rows)


@given(clocks, st.integers(2, 6))
def test_segments_are_disjoint_and_span_no_gap(clock, length):
    rows, _ = draw(Segments(length), clock)
    assert (np.diff(clock[rows]) == 1).all()
    assert len(np.unique(rows)) == rows.size
    assert len(rows) == sum(len(run) // length for run in np.split(clock, np.flatnonzero(np.diff(clock) > 1) + 1))


@given(clocks)
def test_neighbours_never_cross_a_gap(clock):
    rows = neighbours(clock, 3, 2)
    assert (rows[:, 3] == np.arange(len(clock))).all()
    assert (np.diff(clock[rows]) == np.diff(rows)).all()
    for column, step in ((2, -1), (4, 1)):
        assert (clock[rows[:, column]] == np.where(np.isin(clock + step, clock), clock + step, clock)).all()


def test_classes_are_balanced_and_draws_are_fresh():
    clock = np.arange(2003)
    for sampler in (Pairs(10, 100), Triples(10, 100)):
        assert abs(draw(sampler, clock).target.mean() - 0.5) < 0.04
    for sampler in (Pairs(10, 100), Triples(10, 100), Segments(10)):
        assert len({draw(sampler, clock, seed).rows.tobytes() for seed in range(6)}) > 1
