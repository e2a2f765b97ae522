"""Histories with the users and periods that they belong to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxclem.events.histories import Histories


@dataclass(frozen=True, eq=False)
class Subjects:
    histories: Histories
    users: list[str]
    periods: list[str | None]
    n_events: np.ndarray
    n_ties: np.ndarray
    has_events: bool = True  # false for a partitioned data set, which no process held whole

    @staticmethod
    def of(histories: Histories, users: Any = None, periods: Any = None) -> "Subjects":
        ties = np.bincount(histories.owner[histories.gaps == 0], minlength=len(histories))
        users = list(map(str, range(len(histories)))) if users is None else list(users)
        periods = [None] * len(histories) if periods is None else list(periods)
        return Subjects(histories, users, periods, histories.counts, ties)

    def __len__(self) -> int:
        return len(self.users)

    def take(self, which: Any) -> "Subjects":
        which = np.atleast_1d(which)
        return Subjects(
            self.histories.take(which),
            [self.users[at] for at in which],
            [self.periods[at] for at in which],
            self.n_events[which],
            self.n_ties[which],
            self.has_events,
        )

    def without_events(self) -> "Subjects":
        nothing = np.zeros(len(self.histories.time), bool)
        return replace(self, histories=self.histories.keep(nothing), has_events=False)

    @staticmethod
    def join(parts: Sequence["Subjects"]) -> "Subjects":
        return Subjects(
            Histories.join([part.histories for part in parts]),
            [user for part in parts for user in part.users],
            [period for part in parts for period in part.periods],
            np.concatenate([part.n_events for part in parts]),
            np.concatenate([part.n_ties for part in parts]),
            parts[0].has_events,
        )
