"""The model as JAX functions. `pack` a cohort once; the rest are pure functions of pytrees.

`method.py` states the paper's method in order. See docs/functional.md.
"""

from jaxclem.functional.batch import Batch, pack, split
from jaxclem.functional.divisions import likeliest_parents, sample_parents
from jaxclem.functional.method import (
    covariance,
    em_step,
    log_likelihood,
    objective,
    parent_probabilities,
)
from jaxclem.functional.parameters import constrain, initial, unconstrain

__all__ = [
    "Batch",
    "constrain",
    "covariance",
    "em_step",
    "initial",
    "likeliest_parents",
    "log_likelihood",
    "objective",
    "pack",
    "parent_probabilities",
    "sample_parents",
    "split",
    "unconstrain",
]
