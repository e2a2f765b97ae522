"""Whole divisions into episodes: the likeliest, and draws from the posterior.

Given that a row is a parent, the rows after it say nothing of the episode before it. So the filter
alone gives that episode's age, and a walk from the last row back to the first gives a division.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxclem.forward import Filtered
from jaxclem.functional.batch import Batch
from jaxclem.functional.method import exactness, filtered, weights
from jaxclem.functional.parameters import Inputs, Shifts, call
from jaxclem.model.parameters import Params


def _walked_back(
    recursion: Filtered, batch: Batch, age: Int[Array, "row lane"], older: Bool[Array, "row lane"]
) -> Bool[Array, "input"]:
    """`age` is that before each row if it is a parent. `older` is for the cap, which stands for
    all older ages too: whether the age before the row was already there."""

    def step(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        age, older = row
        stays = older & (after == batch.max_age - 1)
        return jnp.where(after == 0, age, after - 1 + stays), after == 0

    _, parent = jax.lax.scan(step, jnp.zeros_like(age[0]), (age, older), reverse=True)
    total = batch.by_user(batch.to_blocks(recursion.increments).sum(1))
    known = batch.of_blocks((total * exactness(recursion, batch))[:, None]) > -np.inf
    return batch.by_row(batch.to_blocks(parent) & known, dropped=False)


@jax.jit
def _likeliest(inputs: Inputs) -> Array:
    recursion = filtered(weights(inputs), inputs.batch, best=True)
    shares = recursion.before
    return _walked_back(recursion, inputs.batch, shares.argmax(1), shares[:, -1] > shares[:, -2])


def likeliest_parents(params: Params, batch: Batch, shifts: Shifts | None = None) -> Array:
    """Return whether each row starts an episode in the likeliest division.

    A user whose log likelihood is NaN has no parent at all, which no division could give.
    """
    return call(_likeliest, params, batch, shifts)


@jax.jit
def _sampled(inputs: Inputs, key: PRNGKeyArray) -> Array:
    recursion = filtered(weights(inputs), inputs.batch)
    shares = recursion.before
    uniform = jax.random.uniform(key, recursion.spill.shape)  # a row needs one draw or the other
    running = shares.cumsum(1)
    age = (running[:, :-1] <= (uniform * running[:, -1])[:, None]).sum(1)
    older = uniform * (shares[:, -2] + shares[:, -1]) >= shares[:, -2]
    return _walked_back(recursion, inputs.batch, age, older)


def sample_parents(
    key: PRNGKeyArray, params: Params, batch: Batch, shifts: Shifts | None = None
) -> Array:
    """Return whether each row starts an episode, in one exact draw of the whole division.

    A user whose log likelihood is NaN has no parent at all, which no division could give.
    """
    return call(_sampled, params, batch, shifts, key)
