"""The EM loop for a GPU, which takes the same steps as `loop.iterate_on_host`.

The events and the state stay on the device. The host queues several passes at a time, and only
then asks which jobs are left.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxclem.arrays import AnyArray, choose, take_rows
from jaxclem.engine import tiles
from jaxclem.engine.compiled import kernel, to_device, to_numpy
from jaxclem.engine.threads import check_wanted
from jaxclem.engine.tiles import LAST_CAP, Jobs, next_cap, padded, run_plan
from jaxclem.estimation.config import Config
from jaxclem.estimation.mstep import Sums
from jaxclem.estimation.objective import Objective, iterate_from
from jaxclem.estimation.steps import State, advance, prune
from jaxclem.model.layout import Prior
from jaxclem.model.spec import Model

_MOST_QUEUED = 8  # passes
_MOST_IDLE = 0.3  # the share of a plan's blocks that may have finished by its end
_FEW_BLOCKS = 64  # that fit in the smallest tile, so that a new plan would save nothing


class _Constants(NamedTuple):
    prior: Prior
    bounds: AnyArray
    tolerance: AnyArray | float
    max_iterations: AnyArray | int


class _Carry(NamedTuple):
    """What the device keeps between passes, with a row for each job."""

    state: State
    cap: AnyArray  # of the best iterate
    trial_cap: AnyArray
    iterations: AnyArray  # of the job's history
    # A history's starts advance together, so that a rerun at a higher cap changes no pruning.
    # Until then, those that are ready keep their pass's results.
    ready: AnyArray
    sums: AnyArray
    exact: AnyArray


def iterate_on_device(
    objective: Objective,
    config: Config,
    jobs: Jobs,
    bounds: np.ndarray,
    state: State,
    n_starts: int,
) -> tuple[State, list[tuple[np.ndarray, np.ndarray]]]:
    model = config.model
    blocks = objective.blocks
    count = len(bounds)
    # Idle copies bring the histories to a round number, which spares compiles.
    padding = np.arange(padded(count // n_starts) * n_starts) % count
    size = len(padding)
    history = jobs.history[padding]
    cap = jobs.cap[padding]
    is_real = np.arange(size) < count
    state = take_rows(state, padding)
    state = state._replace(active=state.active & is_real)
    needed_cap = np.asarray(state.active) * cap

    zeros = to_device((np.zeros(size), np.zeros((size, Sums.width(model)))))
    no = np.zeros(size, bool)
    carry = to_device(_Carry(state, cap, cap, np.zeros(size, int), no, zeros[1], no))
    prior = objective.prior.of(history)
    constants = _Constants(
        prior, bounds[padding], float(config.tolerance), int(config.max_iterations)
    )
    constants = to_device(constants)
    step = partial(device_step, model, config.method, n_starts, config.starts is None, constants)

    values = []
    queued = 1
    while needed_cap.any():
        check_wanted()
        planned_cap = needed_cap
        plan = tiles.plan_tiles(blocks, history, planned_cap)
        sent_cap = to_device(planned_cap)
        for _ in range(queued):
            spill, sums = run_plan(objective.tile_sums, blocks, plan, carry.state.trial, zeros)
            carry, value, next_caps = step(carry, sent_cap, spill, sums)
            values.append(value)
        needed_cap = to_numpy(next_caps)
        work = blocks.lengths[history] * (planned_cap > 0)
        idle = work[needed_cap != planned_cap].sum() / max(work.sum(), _FEW_BLOCKS) / queued
        queued = int(np.clip(_MOST_IDLE / max(idle, 1e-9), 1, min(2 * queued, _MOST_QUEUED)))

    jobs.cap[:] = np.array(carry.cap)[:count]
    state = jax.tree.map(lambda field: np.array(field)[:count], carry.state._replace(memory=None))
    by_pass = to_numpy(values, slice(count))
    return state, [(np.flatnonzero(~np.isnan(value)), value[~np.isnan(value)]) for value in by_pass]


@kernel(static=4)
def device_step(
    model: Model,
    method: str,
    n_starts: int,
    may_prune: bool,
    constants: _Constants,
    carry: _Carry,
    planned_cap: Array,
    spill: Array,
    sums: Array,
) -> tuple[_Carry, Array, AnyArray]:
    """The new carry; each job's objective if its trial was accepted; and the cap of its next pass.

    That cap is zero for a job that needs no pass.
    """
    old = carry.state

    def needed_cap(carry: _Carry) -> AnyArray:
        waiting = carry.state.active & (carry.iterations <= constants.max_iterations) & ~carry.ready
        return carry.trial_cap * waiting

    def any_start(mask: AnyArray) -> AnyArray:
        return mask.reshape(-1, n_starts).any(1).repeat(n_starts)

    evaluated = (planned_cap >= needed_cap(carry)) & (needed_cap(carry) > 0)
    exact = ~(spill > old.spill)
    rerun = evaluated & ~exact & (planned_cap < LAST_CAP)
    carry = carry._replace(
        ready=carry.ready | (evaluated & ~rerun),
        trial_cap=jnp.where(rerun, next_cap(planned_cap), carry.trial_cap),
        sums=choose(evaluated, sums, carry.sums),
        exact=choose(evaluated, exact, carry.exact),
    )
    history_ready = any_start(carry.ready) & ~any_start(needed_cap(carry) > 0)
    moves = history_ready & carry.ready

    bounds = constants.bounds
    tried = iterate_from(model, constants.prior, old.trial, carry.sums, bounds, carry.exact)
    new = choose(moves, advance(model, method, constants.tolerance, old, tried, bounds), old)
    if may_prune and n_starts > 1:
        new = choose(history_ready, prune(new, n_starts), new)

    accepted = moves & (new.failures == 0)
    cap = jnp.where(accepted, carry.trial_cap, carry.cap)
    carry = carry._replace(
        state=new,
        cap=cap,
        trial_cap=jnp.where(moves, cap, carry.trial_cap),
        iterations=carry.iterations + history_ready,
        ready=carry.ready & ~history_ready,
    )
    return carry, jnp.where(accepted, new.best.objective, jnp.nan), needed_cap(carry)
