"""What the user knows of the episodes: a rough cut-off, or some episodes themselves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jaxclem.data.histories import Histories, Runs, ranges
from jaxclem.errors import warn

_MOST_AT_ONCE = 4  # known episodes of one user
ROUGHNESS = 5.0  # the model decides about gaps within this factor of the cut-off


def with_cutoff(histories: Histories, cutoff: float, graded: bool) -> Histories:
    """The right cut-off is taken to lie anywhere in that range, evenly on a log scale.

    So a gap's chance of being above it rises from nothing to one. If `graded`, that weighs in as
    evidence; otherwise only the certain ends do.
    """
    gaps = np.maximum(histories.gaps, histories.shortest_gap[histories.owner])
    with np.errstate(divide="ignore"):
        above = np.clip(0.5 + np.log(gaps / cutoff) / (2 * np.log(ROUGHNESS)), 0, 1)
    pinned = histories.pinned | (above == 1)
    above = above if graded else np.where(above == 0, 0.0, 0.5)
    added_log_odds = scipy.special.logit(np.where(pinned, 0.5, above)).astype(np.float32)
    return replace(histories, pinned=pinned, added_log_odds=added_log_odds)


def _marked(begins: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """The events after each of `begins`, up to and including its end."""
    edges = [np.bincount(at + 1, minlength=count + 1) for at in (begins, ends)]
    return np.cumsum(edges[0] - edges[1])[:-1] > 0


class KnownGaps(NamedTuple):
    """What known episodes say of the gap before each event."""

    pinned: np.ndarray  # it must be a start, to keep two of them apart
    inside: np.ndarray  # it cannot be
    is_start: np.ndarray  # to learn from: 1 for a start, 0 for none, -1 if unknown


def with_episodes(histories: Histories, known: KnownGaps) -> Histories:
    """Return the histories with their known episodes, which overrule a cut-off."""
    pinned = histories.pinned & ~known.inside | known.pinned
    log_odds = np.where(pinned, 0, np.where(known.inside, -np.inf, histories.added_log_odds))
    return replace(histories, pinned=pinned, added_log_odds=log_odds.astype(np.float32))


def known_gaps(histories: Runs, episode: np.ndarray) -> KnownGaps:
    """Return what known episodes imply. `episode` has a code for each event, or -1."""
    known = np.flatnonzero(episode >= 0)
    owner = histories.owner
    count = len(episode)
    before = known[:-1]
    after = known[1:]
    neighbours = owner[before] == owner[after]
    same = neighbours & (episode[before] == episode[after])
    # Episodes do not overlap, so whatever lies between two events of one belongs to it too.
    inside = _marked(before[same], after[same], count)
    inside |= _overlaps(histories, episode, known[np.append(True, ~same)[: len(known)]])
    apart = neighbours & ~same & ~inside[after]
    pinned = np.zeros(count, bool)
    # Somewhere between two known episodes is a start, and the longest gap is the likeliest place.
    lengths = (after - before)[apart]
    between = ranges(before[apart] + 1, lengths)
    order = np.lexsort((histories.gaps[between], np.repeat(np.arange(len(lengths)), lengths)))
    pinned[between[order][np.cumsum(lengths) - 1]] = True

    # Known episodes are taken to be whole, unless blanks are strewn through them.
    opens = known[~inside[known] & ~histories.is_first[known]]
    if (same & (after > before + 1)).sum() > 0.2 * (episode[opens - 1] < 0).sum():
        opens = opens[episode[opens - 1] >= 0]
    is_start = inside.astype(np.int8) - 1
    is_start[opens] = 1
    return KnownGaps(pinned, inside, is_start)


def _overlaps(histories: Runs, episode: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The events through which a known episode goes on while another interrupts it.

    `runs` has the first event of each run of one id. An id that recurs after a longer silence than
    any within a run, or after many other episodes, has been used again for another episode.
    """
    count = len(episode)
    known = np.flatnonzero(episode >= 0)
    lasts = known[np.append(np.searchsorted(known, runs[1:]), len(known))[: len(runs)] - 1]
    order = np.lexsort((episode[runs], histories.owner[runs]))
    first = order[:-1]
    second = order[1:]
    again = (episode[runs[first]] == episode[runs[second]]) & (second - first <= _MOST_AT_ONCE)
    again &= histories.owner[runs[first]] == histories.owner[runs[second]]
    if not again.any():
        return np.zeros(count, bool)
    begins = lasts[first[again]]
    ends = runs[second[again]]
    within = histories.gaps[_marked(runs, lasts, count)]
    longest = np.maximum.reduceat(
        np.append(histories.gaps, 0), np.ravel([begins + 1, ends + 1], "F")
    )
    soon = longest[::2] <= (3.0 * within.max() if within.size else np.inf)
    if soon.any():
        warn(
            "Some known episodes of one user overlap in time, as on two devices, and are joined. "
            "To keep them apart, make each device a user."
        )
    return _marked(begins[soon], ends[soon], count)


def cut_interval(gaps: np.ndarray, excess: np.ndarray) -> tuple[float, float]:
    """The two neighbouring gaps between which a cut best parts those with a positive `excess` from
    the rest. It is open, from zero or to infinity, if all gaps are best put on one side."""
    order = np.argsort(gaps)
    edges = np.concatenate([[0.0], gaps[order], [np.inf]])
    cut = np.append(0.0, np.cumsum(excess[order])).argmin()
    return float(edges[cut]), float(edges[cut + 1])


def best_cut(gaps: np.ndarray, excess: np.ndarray) -> float:
    """The middle of `cut_interval`; NaN if no cut parts the gaps."""
    shorter, longer = cut_interval(gaps, excess)
    if longer == np.inf or (shorter == 0 and not (gaps == 0).any()):
        return np.nan
    return np.sqrt(shorter * longer) if shorter > 0 else longer / 2


def implied_cutoff(histories: Histories) -> float | None:
    """The cut-off that best reproduces the known episodes."""
    excess = 1.0 * histories.pinned - (histories.added_log_odds == -np.inf)
    cutoff = best_cut(histories.gaps[excess != 0], excess[excess != 0])
    return cutoff if cutoff > 0 else None
