import threading

import pytest

from study.common.background import prefetch
from tests.support.processes import until


def test_it_runs_ahead_by_its_depth_in_another_thread_and_closes_its_source():
    made, closed = [], []

    def numbers():
        try:
            for number in range(100):
                made.append(threading.get_ident())
                yield number
        finally:
            closed.append(True)

    source = numbers()  # held, or the garbage collector would close it
    ahead = prefetch(source, 3)
    assert [next(ahead), next(ahead)] == [0, 1]
    until(lambda: len(made) == 5, 10)
    ahead.close()
    assert (len(made), closed) == (5, [True])
    assert threading.get_ident() not in made


def test_an_error_comes_after_the_items_before_it():
    def failing():
        yield from (0, 1)
        raise KeyError("third")

    ahead = prefetch(failing(), 4)
    assert [next(ahead), next(ahead)] == [0, 1]
    with pytest.raises(KeyError, match="third"):
        next(ahead)
