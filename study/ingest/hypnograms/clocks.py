"""Sets a hypnogram's clock against its recording's. Where two readings are as good, it takes neither."""

import datetime

from study.common.errors import StudyError
from study.common.stages import EPOCH_S
from study.ingest.hypnograms.reading import SLACK_S, Hypnogram, Reading
from study.ingest.recordings.source import DAY_S, Start

#: Scoring may begin or end this far outside the signal and still be taken to lie within it.
NEAR_S = 2 * EPOCH_S
#: Beyond this, scoring that sticks out at one end and falls short at the other is on another clock.
FAR_S = 300
IN_SECONDS = "Give its onsets in seconds from the recording's start"


def _spell(start: Start, after_s: float = 0) -> str:
    moment = datetime.datetime.combine(start.date or datetime.date(2001, 1, 1), datetime.time())
    return f"{moment + datetime.timedelta(seconds=start.time_s + after_s):{'%Y-%m-%d ' * bool(start.date)}%H:%M:%S}"


def _choose(offers: dict[float, str], first_s: float, last_s: float, end_s: float) -> float:
    """Of the delays that put the scoring within the signal, the one that meets most of its ends."""
    inside = [at for at in offers if first_s + at >= -NEAR_S and last_s + at <= end_s + NEAR_S]
    if not inside:
        return max(offers, key=lambda at: (round(min(last_s + at, end_s) - max(first_s + at, 0)), -abs(at)))
    met = {at: (abs(first_s + at) < EPOCH_S) + (abs(last_s + at - end_s) < EPOCH_S) for at in inside}
    best = [at for at in inside if met[at] == max(met.values())]
    if max(best) - min(best) > SLACK_S:
        ways = " or ".join(f"{first_s + at:,.0f} s into the recording ({offers[at]})" for at in best[:3])
        raise StudyError(f"its times are ambiguous: the scoring may begin {ways}. {IN_SECONDS}, or add dates.")
    return best[0]


def _check_shift(hypnogram: Hypnogram, own: Start, recorded: Start, delay_s: float, reading: Reading) -> None:
    (first_s, last_s), end_s = hypnogram.extent_s(), reading.source.end_s
    late_s, over_s = first_s + delay_s, last_s + delay_s - end_s
    both = f"its scoring begins at {_spell(own, first_s)}, and the recording runs from {_spell(recorded)} to "
    both += _spell(recorded, end_s)
    if late_s >= end_s or last_s + delay_s <= 0:
        cause = "a time zone" if hypnogram.zoned else "a wrong or 12-hour clock"
        raise StudyError(
            f"{both}. It is of another night, or has another date or {cause}. If it is this night's: {IN_SECONDS}."
        )
    shift_s = min(abs(late_s), abs(over_s)) if late_s * over_s > 0 else 0
    by_zone = hypnogram.zoned and (shift_s > NEAR_S or (abs(late_s) > NEAR_S and abs(late_s) % 1800 < SLACK_S))
    if by_zone or (shift_s > FAR_S and (abs(late_s - over_s) < FAR_S or shift_s > (last_s - first_s) / 4)):
        raise StudyError(f"{both}. One of the two clocks is off, or in another time zone. {IN_SECONDS}.")
    if shift_s > FAR_S:
        reading.doubts.append("the scoring sticks out at one end and falls short at the other; check the two clocks")
    elif hypnogram.zoned and abs(late_s) > FAR_S:
        reading.doubts.append("its times name a zone and the recording's do not; both were taken for local time")


def delay_s(hypnogram: Hypnogram, reading: Reading) -> float:
    """How long after the recording the hypnogram's clock starts."""
    own, recorded, end_s = hypnogram.start, reading.source.start, reading.source.end_s
    if own is None:
        return 0
    first_s, last_s = hypnogram.extent_s()
    # Rows that are unscored still show where the scoring program's night began and ended.
    whole = abs(max(bout.onset_s + bout.duration_s for bout in hypnogram.bouts) - end_s) < EPOCH_S
    blank = recorded is None or (recorded.time_s == 0 and own.time_s != 0)
    if recorded and blank and recorded.date and not whole:  # some recordings do begin at midnight
        blank = not 0 <= own.time_s + first_s <= own.time_s + last_s <= end_s + NEAR_S
    if recorded is None or blank:
        lacks = "starts at 00:00:00, as anonymised files do" if recorded else "has no start time"
        if not (whole or own.time_s == 0 or (recorded is None and not hypnogram.by_clock)):
            raise StudyError(f"the recording {lacks}, so the time {_spell(own)} cannot be placed in it. {IN_SECONDS}.")
        if own.date and recorded and recorded.date and abs((own.date - recorded.date).days) > 1:
            raise StudyError(f"it is dated {own.date}, and the recording {recorded.date}: it is of another night.")
        reading.inferred["times"] = f"from the recording's start, since the recording {lacks}"
        return 0
    by_clock_s = own.time_s - recorded.time_s
    if own.date and recorded.date:
        offers = {by_clock_s + DAY_S * (own.date - recorded.date).days: "by date and clock"}
    else:
        offers = {by_clock_s + DAY_S * day: "by the clock" for day in range(-1, int(end_s // DAY_S) + 2)}
    if hypnogram.may_be_elapsed or (own.time_s == 0 and not hypnogram.by_clock and own.date in (None, recorded.date)):
        offers.setdefault(own.time_s, "as time elapsed since the recording's start")
    found_s = 0.0 if not hypnogram.by_clock and 0 in offers else _choose(offers, first_s, last_s, end_s)
    if found_s or hypnogram.by_clock:
        _check_shift(hypnogram, own, recorded, found_s, reading)
        reading.inferred["times"] = offers[found_s]
    if abs(found_s) <= SLACK_S:
        return 0
    side = "after" if found_s > 0 else "before"
    reading.notes.append(f"the hypnogram's clock starts {abs(found_s):g} s {side} the signal")
    return found_s
