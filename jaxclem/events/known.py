"""What the user knows of the episodes: a rough cut-off, or some episodes themselves."""

from dataclasses import replace

import numpy as np

from jaxclem.events.histories import Histories

ROUGHNESS = 5.0  # the model decides about gaps within this factor of the cut-off


def with_cutoff(histories: Histories, cutoff: float) -> Histories:
    gaps, tick = histories.gaps, histories.resolution[histories.owner]
    # A recorded gap may be wrong by up to a tick.
    pinned = histories.pinned | (gaps - tick / 2 > cutoff * ROUGHNESS)
    return replace(
        histories, pinned=pinned, joined=(gaps + tick / 2 < cutoff / ROUGHNESS) & ~pinned
    )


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
    return replace(histories, pinned=pinned, joined=(histories.joined | inside) & ~pinned)
