"""The rule that divides a log: a cut-off, the model near a cut-off, or a taught classifier."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from jaxclem.data.histories import Histories
from jaxclem.sessions.features import log_gaps
from jaxclem.sessions.scale import Scale
from jaxclem.sessions.teaching import Classifier

_CUTOFF_REACH, _MODEL_REACH = np.log(5), np.log(20)  # gaps further from the cut-off are certain


class Rule(NamedTuple):
    scale: Scale
    given: float | None  # the user's cut-off, in days
    kinds: Sequence[str]  # the label of each code; none for a log of one kind
    model_decides: bool = False
    classifier: Classifier | None = None

    def starts(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities > (
            min(self.classifier.threshold, 1 - 1e-12) if self.classifier else 0.5
        )

    @property
    def evidence(self) -> list[str]:
        return list(self.classifier.columns) if self.classifier else []

    def probabilities(self, histories: Histories) -> np.ndarray:
        """Of a start. Where the model is to decide, they are one half."""
        if self.classifier:
            chance = self.classifier.probabilities(histories, self.kinds)
        else:
            away = log_gaps(histories, self.scale.cutoff)
            slope = 0.0 if self.model_decides else self.scale.slope
            near = np.flatnonzero(np.abs(away) < (_CUTOFF_REACH if slope else _MODEL_REACH))
            chance = 1.0 * (away > 0)
            chance[near] = expit(slope * away[near])
        chance[histories.added_log_odds == -np.inf] = 0.0
        chance[histories.pinned | histories.is_first] = 1.0
        return chance

    def applied(self, histories: Histories) -> Histories:
        """As pins and log odds, which any model can take."""
        return with_log_odds(histories, logit(self.probabilities(histories)))


def with_log_odds(histories: Histories, log_odds: np.ndarray) -> Histories:
    pinned = log_odds == np.inf
    added_log_odds = np.where(pinned, 0.0, log_odds).astype(np.float32)
    return replace(
        histories,
        pinned=pinned & ~histories.is_first | histories.pinned,
        added_log_odds=added_log_odds,
    )
