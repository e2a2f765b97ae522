"""What the user knows of the episodes: a rough cut-off, or some episodes themselves."""

from dataclasses import replace

import numpy as np
import scipy

from jaxclem.events.histories import Histories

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
    lean = scipy.special.logit(np.where(pinned, 0.5, above)).astype(np.float32)
    return replace(histories, pinned=pinned, lean=lean)


def with_episodes(histories: Histories, episode: np.ndarray) -> Histories:
    """`episode` has a code for each event, or -1. Known episodes overrule a cut-off."""
    known = np.flatnonzero(episode >= 0)
    before, after, owner = known[:-1], known[1:], histories.owner
    neighbours = owner[before] == owner[after]
    same = neighbours & (episode[before] == episode[after])
    # Episodes do not overlap, so whatever lies between two events of one belongs to it too.
    edges = [np.bincount(at[same] + 1, minlength=len(episode) + 1) for at in (before, after)]
    inside = np.cumsum(edges[0] - edges[1])[:-1] > 0
    pinned = histories.pinned & ~inside
    pinned[after[neighbours & ~same & (after == before + 1)]] = True
    lean = np.where(pinned, 0, np.where(inside, -np.inf, histories.lean)).astype(np.float32)
    return replace(histories, pinned=pinned, lean=lean)


def best_cut(gaps: np.ndarray, excess: np.ndarray) -> float:
    """The gap that best parts those with a positive `excess` from the rest; NaN if none does."""
    order = np.argsort(gaps)
    below = np.cumsum(excess[order])
    if not len(gaps) or (cut := below.argmin()) == len(gaps) - 1 or not below[cut] < 0:
        return np.nan
    shorter, longer = gaps[order[cut : cut + 2]]
    return np.sqrt(shorter * longer) if shorter > 0 else longer / 2


def with_knowledge(
    histories: Histories, cutoff: float | None, episode: np.ndarray | None, kinds: int
) -> Histories:
    """Without a cut-off, the known episodes give one, which tells the other events their scale.

    Three or more kinds are better evidence near the cut-off than the cut-off is.
    """
    if cutoff is None and episode is not None:
        known = with_episodes(histories.unlabelled(), episode)
        excess = 1.0 * known.pinned - (known.lean < 0)
        cutoff = best_cut(histories.gaps[excess != 0], excess[excess != 0])
    if cutoff is not None and cutoff > 0:
        histories = with_cutoff(histories, cutoff, graded=kinds <= 2)
    return histories if episode is None else with_episodes(histories, episode)
