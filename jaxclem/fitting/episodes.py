"""A result's division into episodes: by event, by row of the input, and as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.data.clock import Clock
from jaxclem.data.histories import Histories, Subjects, positions_by_span, ranges
from jaxclem.data.reading.cells import decoded
from jaxclem.errors import warn
from jaxclem.estimation.posterior import (
    Episodes,
    likeliest_episodes,
    likeliest_parents,
    posterior_at,
)
from jaxclem.fitting.result import Origin, Result
from jaxclem.model.blocks import build_blocks
from jaxclem.sessions.division import Rule, labels_of
from jaxclem.sessions.episodes import episode_ids, id_column

_OF_POSTS = {"original", "repost", "retweet", "reblog"}


def event_times(histories: Histories) -> "np.ndarray | pd.DatetimeIndex":
    """On the users' clock if they share one, and else in UTC."""
    clocks = {span.clock for span in histories.spans}
    raw = np.empty(len(histories.time), float if None in clocks else np.int64)
    for span, at in positions_by_span(histories.spans, histories.counts):
        raw[at] = span.raw(histories.time[at])
    clock = clocks.pop() if len(clocks) == 1 else Clock()
    return clock.stamps(raw) if clock else raw


def _contents(
    histories: Histories,
    kinds: Sequence[str],
    rule: Rule | None,
    first: np.ndarray,
    size: np.ndarray,
) -> dict[str, object]:
    runs = zip(first.tolist(), (first + size).tolist(), strict=True)
    if kinds:
        labels = np.array(kinds, object)[histories.kind]
        return {"opening": labels[first], "kinds": [", ".join(labels[a:b]) for a, b in runs]}
    letters = np.where(histories.kind, ord("O"), ord("R")).astype(np.uint8).tobytes().decode()
    originals = np.add.reduceat(histories.kind, first, dtype=int)
    counts = {"originals": originals, "reposts": size - originals}
    named = labels_of(rule.kinds) if rule else ()
    if rule is None or {kind.lower() for kind in named} & _OF_POSTS:
        return counts | {"kinds": [letters[a:b] for a, b in runs]}
    listed = _contents(histories, named, None, first, size)["kinds"] if named else ""
    return counts | {"kinds": listed}


def _independent_episodes(chance: np.ndarray, starts: np.ndarray) -> Episodes:
    """Where each start is independent of the others."""
    first = np.flatnonzero(starts)
    whole = np.multiply.reduceat(np.where(starts, chance, 1 - chance), first)
    return Episodes(
        first, np.diff(first, append=len(starts)), whole * np.append(chance[first[1:]], 1)
    )


def episode_table(result: Result) -> pd.DataFrame:
    """For a result whose histories were all fitted."""
    subjects = result.subjects
    histories = result.events
    rule = result.rule
    if rule and (chance := histories.probability) is not None:
        episodes = _independent_episodes(chance, rule.starts(chance))
    else:
        episodes = likeliest_episodes(
            result.model, result.estimates.free, histories, result.config.window
        )
    first, size, probability = episodes
    last = first + size - 1
    times = event_times(histories)
    owner = histories.owner[first]
    return pd.DataFrame(
        {
            "user": np.array(subjects.users, object)[owner],
            "period": np.array(subjects.periods, object)[owner],
            "start": times[first],
            "end": times[last],
            "minutes": (histories.time[last] - histories.time[first]) * 1440,
            "size": size,
            **_contents(histories, result.model.axis.labels, rule, first, size),
            "probability": probability,
            "episode": np.arange(len(first)),
            "episode_id": _ids(subjects, first).to_pandas(),
        }
    )


def _ids(subjects: Subjects, first: np.ndarray) -> pa.Array:
    histories = subjects.histories
    owner = histories.owner[first]
    starts = np.array([span.start for span in histories.spans])[owner]
    if histories.spans[0].clock:
        microseconds = starts // 1000 + np.round(histories.time[first] * 864e8).astype(np.int64)
    else:
        microseconds = np.round((starts + histories.time[first]) * 864e8).astype(np.int64)
    return decoded(
        id_column(episode_ids(subjects.users, owner, microseconds), np.arange(len(first)))
    )


def event_probabilities(result: Result) -> np.ndarray:
    """For a result whose histories were all fitted."""
    if result.events.probability is not None:
        return result.events.probability
    blocks = build_blocks(result.events, result.model, result.config.window)
    return blocks.at_events(posterior_at(result.model, result.estimates.free, blocks).parent)


def divided_events(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Each event's chance of being a start, NaN if it was not fitted; and whether it is one."""
    histories = result.events
    if result.rule and histories.probability is not None:
        return histories.probability, result.rule.starts(histories.probability)
    chance = np.full(len(histories.time), np.nan)
    starts = np.zeros(len(histories.time), bool)
    for which, part in result.fitted_parts():
        at = ranges(histories.firsts[which], histories.counts[which])
        blocks = build_blocks(part.events, part.model, part.config.window)
        starts[at] = blocks.at_events(likeliest_parents(part.model, part.estimates.free, blocks))
        chance[at] = event_probabilities(part)
    return chance, starts


def label_table(result: Result) -> pd.DataFrame:
    """The input's rows, with its index."""
    chance, starts = divided_events(result)
    event, leads, index = result.origin or Origin.in_order(len(chance))
    if index.has_duplicates:
        warn(
            "The input's index repeats, so a join on it would multiply the rows. Use "
            "jaxclem.label, or assign these labels by position."
        )
    chance = np.append(chance, np.nan)[event]  # the last entry serves the rows that are no event
    episode = pd.arrays.IntegerArray((np.cumsum(starts) - 1)[event], np.isnan(chance))
    return pd.DataFrame({"episode": episode, "parent_probability": chance * leads}, index)
