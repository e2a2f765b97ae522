"""The rule that offspring gaps are shorter than the waits for a parent.

Nothing in the likelihood says so, and its best optimum often has the two swapped.
"""

import numpy as np

from jaxclem.arrays import namespace
from jaxclem.model.part import Tally
from jaxclem.model.spec import Model

# Expected events below which there is nothing to compare. Where a prior holds the rates, a few
# events of a kind say little about them.
_TRACE, _FEW, _FEW_IF_POOLED = 1e-3, 1.0, 5.0


def is_ordered(model: Model, tally: Tally) -> np.ndarray:
    """For each job: are both the mean and the mean log of offspring gaps below those of waits?

    Each of two kinds must obey. More are judged together, as most of them are rare.
    """
    xp = namespace(tally.waits)
    gaps = xp.array([tally.offspring, tally.gap_days, tally.log_gaps])
    gaps = gaps.sum(-1, keepdims=True) if model.axis.many else gaps
    waits = xp.array([tally.waits, tally.wait_days, tally.log_waits]).sum(-1, keepdims=True)
    least = _FEW_IF_POOLED if model.pooled else _FEW if model.priors else _TRACE
    shorter = (gaps[1:] * waits[0] < waits[1:] * gaps[0]).all(0)
    return (shorter | (gaps[0] < least) | (waits[0] < max(least, 0.5))).all(-1)
