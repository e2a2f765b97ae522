"""The scales at which gaps divide: the valleys of their density on a logarithmic axis."""

import numpy as np
import scipy

from jaxclem.events.histories import Histories

_STEP, _SMOOTHING = 0.1, 3.0  # in natural logs, and in steps
_APART = 3.0  # the factor within which two scales are the same one
_MOST_GAPS = 1_000_000


def positive_gaps(histories: Histories) -> np.ndarray:
    """For each event after a first. Each moves within its tick, or ticks would be peaks."""
    later = np.flatnonzero(~histories.is_first)
    blur = np.random.default_rng(0).triangular(-1, 0, 1, len(later))
    gaps = np.abs(histories.gaps[later] + blur * histories.resolution[histories.owner[later]])
    return np.maximum(gaps, 1e-13)


def other_scales(histories: Histories, chosen: float) -> list[float]:
    """In days: at most two clear valleys, away from the `chosen` cut-off."""
    few = histories.take(np.flatnonzero(histories.firsts < _MOST_GAPS))
    if len(logs := np.log(positive_gaps(few))) < 50:
        return []
    counts = np.bincount(((logs - logs.min()) / _STEP).astype(int)).astype(float)
    smooth = scipy.ndimage.gaussian_filter1d(counts, _SMOOTHING, mode="constant")
    sides = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
    # A valley must be deeper than noise, and have a fair share of the gaps on each side.
    noise, share = (
        np.sqrt(2 * sides / (2 * np.sqrt(np.pi) * _SMOOTHING)),
        np.cumsum(counts) / len(logs),
    )
    lowest = (smooth <= np.roll(smooth, 1)) & (smooth <= np.roll(smooth, -1))
    clear = (
        lowest
        & (sides - smooth > np.maximum(3 * noise, 0.25 * sides))
        & (np.abs(share - 0.5) < 0.48)
    )
    found = [chosen]
    for at in sorted(np.flatnonzero(clear), key=lambda at: smooth[at] / sides[at]):
        scale = float(np.exp(logs.min() + (at + 0.5) * _STEP))
        if not (np.abs(np.log(scale / np.array(found))) < np.log(_APART)).any():
            found.append(scale)
    return sorted(found[1:3])
