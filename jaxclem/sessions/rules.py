"""The rules that say, from its gap, how likely each event is to start an episode."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from jaxclem.data.clock import DAY, SECOND
from jaxclem.data.histories import in_pieces
from jaxclem.data.resolution import user_resolutions
from jaxclem.errors import InputError
from jaxclem.sessions.scale import Odds
from jaxclem.sessions.timeline import FOREVER, Timeline

if TYPE_CHECKING:
    from jaxclem.sessions.sql import Query

_JUST_OVER_HALF = 0.5 + 1e-9
_DROPPED_BITS = 16  # of a float32, which leaves a gap to within one per cent
_CELLS = 1 + (int(np.float32(FOREVER).view(np.int32)) >> _DROPPED_BITS)


class GapRule(Protocol):
    @property
    def days(self) -> float:
        """The gap past which a start is the likelier."""

    def probabilities(self, timeline: Timeline) -> np.ndarray: ...

    def sql(self, query: "Query") -> str:
        """Return the condition under which a row starts an episode."""


def _by_gap(function: Callable[[np.ndarray], np.ndarray], timeline: Timeline) -> np.ndarray:
    """Return a function of each gap, written over the gaps: new memory costs more than the work."""
    gaps = timeline.gaps
    values = gaps.view(float)
    for piece in in_pieces(len(gaps)):
        values[piece] = function(gaps[piece])
    return values


class Timeout(NamedTuple):
    """A longer gap starts an episode, and no other does."""

    seconds: float

    @property
    def days(self) -> float:
        return self.seconds / 86400

    def probabilities(self, timeline: Timeline) -> np.ndarray:
        return _by_gap(lambda gaps: gaps > round(self.seconds * SECOND), timeline)

    def sql(self, query: "Query") -> str:
        return f"{query.gap} > {round(self.seconds * SECOND)}"


class TimeoutByUser(NamedTuple):
    seconds: Mapping[str, float]  # under an empty name, for everyone else

    @property
    def days(self) -> float:
        return float(np.median(list(self.seconds.values()))) / 86400

    def of_users(self, users: Sequence[str]) -> np.ndarray:
        """Return each one's timeout, in nanoseconds."""
        seconds = [self.seconds.get(user, self.seconds.get("")) for user in users]
        if None in seconds:
            raise InputError(
                f"timeout has no value for the user {users[seconds.index(None)]!r}. Add one, or "
                "give one for everyone else under the key None."
            )
        return np.round(np.array(seconds) * SECOND).astype(np.int64)

    def probabilities(self, timeline: Timeline) -> np.ndarray:
        return 1.0 * (timeline.gaps > np.repeat(self.of_users(timeline.users), timeline.counts))

    def of_user_sql(self, query: "Query") -> str:
        """A query cannot refuse a user that it was not told of, and gives them no label."""
        groups: dict[float, list[str]] = {}
        for user in filter(None, self.seconds):
            groups.setdefault(self.seconds[user], []).append(user)
        cases = [
            f"WHEN {query.is_in(query.user, users)} THEN {round(own * SECOND)}"
            for own, users in groups.items()
        ]
        rest = round(self.seconds[""] * SECOND) if "" in self.seconds else "NULL"
        return query.add(f"CASE {' '.join(cases)} ELSE {rest} END" if cases else f"{rest}")

    def sql(self, query: "Query") -> str:
        return f"{query.gap} > {self.of_user_sql(query)}"


class Cutoff(NamedTuple):
    """The same, but a gap near the cut-off is doubtful."""

    seconds: float
    knots: Sequence[float]  # seconds
    log_odds: Sequence[float]

    @staticmethod
    def of(days: float, odds: Odds) -> "Cutoff":
        return Cutoff(
            round(days * DAY) / SECOND, (odds.gap * 86400).tolist(), odds.log_odds.tolist()
        )

    @property
    def days(self) -> float:
        return self.seconds / 86400

    def probabilities(self, timeline: Timeline) -> np.ndarray:
        # A float's leading bits are a fine grid of logarithms, and a table is quicker than a curve.
        grid = (np.arange(_CELLS, dtype=np.int32) << _DROPPED_BITS).view(np.float32)
        table = Odds(np.array(self.knots) * SECOND, np.array(self.log_odds)).chance(
            np.maximum(grid, 1)
        )
        sides = np.concatenate([np.minimum(table, 0.5), np.maximum(table, _JUST_OVER_HALF)])

        def of_gaps(gaps: np.ndarray) -> np.ndarray:
            cell = gaps.astype(np.float32).view(np.int32) >> _DROPPED_BITS
            # Whole nanoseconds decide the side, and not the grid.
            return sides.take(cell + (gaps > round(self.seconds * SECOND)) * np.int32(_CELLS))

        return _by_gap(of_gaps, timeline)

    def sql(self, query: "Query") -> str:
        return Timeout(self.seconds).sql(query)


class SavedCutoff(NamedTuple):
    """The rule of a file of format 3, which must divide as it did.

    A slope of zero leaves the doubtful gaps to the posterior of the file's population.
    """

    days: float
    slope: float
    tick: float  # days, for users with too few events to show their own

    def probabilities(self, timeline: Timeline) -> np.ndarray:
        gaps = np.maximum(timeline.gaps / DAY, shortest_gaps(timeline, self.tick))
        return Odds.rough(self.days, 5 if self.slope else 20, self.slope).chance(gaps)

    def sql(self, query: "Query") -> str:
        raise InputError("A rule of format 3 cannot be written as SQL. Fit a Sessionizer anew.")


def shortest_gaps(timeline: Timeline, tick: float) -> np.ndarray:
    """Return, for each event, the days that a tie stands for on its user's clock."""
    time = timeline.time if timeline.dated else timeline.time / DAY
    return np.maximum(user_resolutions(time, timeline.counts, tick) / 3, 1e-16)[timeline.owner]
