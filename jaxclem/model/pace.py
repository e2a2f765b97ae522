"""Pace: how a user's last few days compare with their whole history so far.

It is set at each event and held until the next, so it scales a wait's integral as a whole. It is
one at the user's own mean, falls towards zero in a lull, and never passes two.
"""

import numpy as np

from jaxclem.arrays import AnyArray, SameArray, namespace
from jaxclem.data.histories import Histories, decayed_sums
from jaxclem.model.rows import MARKER

PACE_DAYS = 2.0
_CUSHION = 2.0  # events added to both sides, so that a sparse history says little


def log_pace(lately: AnyArray, seen: AnyArray, time: SameArray) -> SameArray:
    """At the `time` of an event, from the decayed and the whole count up to and with it."""
    xp = namespace(time)
    age = xp.maximum(time / PACE_DAYS, 1e-12)
    usual = seen * -xp.expm1(-age) / age
    return xp.log(2 * (lately + _CUSHION) / (lately + usual + 2 * _CUSHION))


def pace_counts(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Those two counts at each event."""
    decay = np.exp(-histories.gaps / PACE_DAYS)
    first = histories.firsts[histories.owner]
    return decayed_sums(np.ones(len(decay)), decay), np.arange(len(decay)) - first + 1.0


def pace_of_rows(
    histories: Histories, events: np.ndarray, rows: int, starts: np.ndarray
) -> np.ndarray:
    """The log pace during each row's wait. `events` and the histories' `starts` are rows."""
    real = histories.kind != MARKER
    unmarked = histories.keep(real)
    after = events[real] + 1
    pace = np.zeros(rows)
    since = np.zeros(rows, int)
    pace[after] = log_pace(*pace_counts(unmarked), unmarked.time)
    since[after] = after
    since[starts] = starts
    return pace[np.maximum.accumulate(since)]
