"""The likeliest episodes, as a table."""

from typing import Any

import numpy as np
import pandas as pd

from jaxclem.data.clock import Clock
from jaxclem.data.histories import Histories, Subjects, positions_by_span
from jaxclem.estimation.config import Options
from jaxclem.estimation.posterior import Episodes, likeliest_episodes
from jaxclem.fitting.labelling import episode_ids
from jaxclem.sessions.rule import Rule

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
    histories: Histories, kinds: Any, rule: Rule | None, first: np.ndarray, size: np.ndarray
) -> dict[str, Any]:
    runs = zip(first.tolist(), (first + size).tolist(), strict=True)
    if kinds:
        labels = np.array(kinds, object)[histories.kind]
        return {"opening": labels[first], "kinds": [", ".join(labels[a:b]) for a, b in runs]}
    letters = np.where(histories.kind, ord("O"), ord("R")).astype(np.uint8).tobytes().decode()
    originals = np.add.reduceat(histories.kind, first, dtype=int)
    counts = {"originals": originals, "reposts": size - originals}
    if rule is None or {kind.lower() for kind in rule.kinds} & _OF_POSTS:
        return counts | {"kinds": [letters[a:b] for a, b in runs]}
    own = _contents(histories, rule.kinds, None, first, size)["kinds"] if rule.kinds else ""
    return counts | {"kinds": own}


def _independent_episodes(chance: np.ndarray, starts: np.ndarray) -> Episodes:
    """Where each start is independent of the others."""
    first = np.flatnonzero(starts)
    whole = np.multiply.reduceat(np.where(starts, chance, 1 - chance), first)
    return Episodes(
        first, np.diff(first, append=len(starts)), whole * np.append(chance[first[1:]], 1)
    )


def episode_table(
    subjects: Subjects, options: Options, free: np.ndarray, rule: Rule | None
) -> pd.DataFrame:
    """For histories that were all fitted."""
    histories = subjects.histories
    if rule and (chance := histories.probability) is not None:
        first, size, probability = _independent_episodes(chance, rule.starts(chance))
    else:
        first, size, probability = likeliest_episodes(
            options.model, free, histories, options.window
        )
    last, times, owner = first + size - 1, event_times(histories), histories.owner[first]
    return pd.DataFrame(
        {
            "user": np.array(subjects.users, object)[owner],
            "period": np.array(subjects.periods, object)[owner],
            "start": times[first],
            "end": times[last],
            "minutes": (histories.time[last] - histories.time[first]) * 1440,
            "size": size,
            **_contents(histories, options.model.kinds, rule, first, size),
            "probability": probability,
            "episode": np.arange(len(first)),
            "episode_id": episode_ids(subjects, first).to_pandas(),
        }
    )
