"""The rule that divides a log, and how it is chosen.

Known episodes teach it, if there are any. Otherwise the scale is found from the gaps. If the model
then describes those gaps, its posterior decides each start. If it does not, as with most real
logs, a higher likelihood would not mean truer episodes, and the cut-off decides.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from jaxclem.data.histories import Histories
from jaxclem.sessions.features import Term, log_gaps
from jaxclem.sessions.scale import Scale
from jaxclem.sessions.teaching import Lesson

_CUTOFF_REACH, _MODEL_REACH = np.log(5), np.log(20)  # gaps further from the cut-off are certain


class Rule(NamedTuple):
    scale: Scale
    given: float | None  # the user's cut-off, in days
    kinds: Sequence[str]  # the label of each code; none for a log of one kind
    model_decides: bool = False
    lesson: Lesson | None = None

    def starts(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities > (min(self.lesson.threshold, 1 - 1e-12) if self.lesson else 0.5)

    @property
    def evidence(self) -> list[str]:
        return list(self.lesson.columns) if self.lesson else []

    def probabilities(self, histories: Histories) -> np.ndarray:
        """Of a start. Where the model is to decide, they are one half."""
        if self.lesson:
            found = self.lesson.probabilities(histories, self.kinds)
        else:
            away = log_gaps(histories, self.scale.cutoff)
            slope = 0.0 if self.model_decides else self.scale.slope
            near = np.flatnonzero(np.abs(away) < (_CUTOFF_REACH if slope else _MODEL_REACH))
            found = 1.0 * (away > 0)
            found[near] = expit(slope * away[near])
        found[histories.lean == -np.inf] = 0.0
        found[histories.pinned | histories.is_first] = 1.0
        return found

    def applied(self, histories: Histories) -> Histories:
        """As pins and log odds, which any model can take."""
        return with_log_odds(histories, logit(self.probabilities(histories)))

    def settings(self) -> dict[str, Any]:
        """As JSON can hold it."""
        lesson = self.lesson and self.lesson._asdict()
        return {**self._asdict(), "scale": self.scale._asdict(), "lesson": lesson}

    @staticmethod
    def of(settings: dict[str, Any]) -> "Rule":
        if lesson := settings["lesson"]:
            lesson = Lesson(**{**lesson, "terms": [Term(*term) for term in lesson["terms"]]})
        return Rule(**{**settings, "scale": Scale(**settings["scale"]), "lesson": lesson})


def with_log_odds(histories: Histories, log_odds: np.ndarray) -> Histories:
    pinned = log_odds == np.inf
    lean = np.where(pinned, 0.0, log_odds).astype(np.float32)
    return replace(histories, pinned=pinned & ~histories.is_first | histories.pinned, lean=lean)
