from itertools import pairwise

from study.common.terminal import Countdown


def test_the_time_left_falls_though_the_work_ends_in_lumps():
    countdown = Countdown()
    shown = {now: countdown.left_s(1 + now // 20 * 20, 301, now) for now in range(300)}
    times = [left for left in shown.values() if left]
    assert all(later <= earlier for earlier, later in pairwise(times))
    assert all(abs(shown[now] - (300 - now)) < 50 for now in (100, 150, 200, 280))


def test_it_rises_when_the_work_really_slows():
    countdown = Countdown()
    shown = [countdown.left_s(1 + min(now, 100 + now / 100), 300, now) for now in range(600)]
    assert shown[-1] > 3 * shown[100]
