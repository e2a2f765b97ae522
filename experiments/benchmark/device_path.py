"""How well the path for other devices uses them, counted while a cohort is fitted."""

import time
from collections import Counter
from unittest.mock import patch

import jax
import numpy as np

from jaxclem.engine import compiled, tiles
from jaxclem.estimation import device_loop, estep, hessian, objective
from jaxclem.model.rows import BLOCK


def observed(function, record):
    """`record(result, seconds, *arguments)` follows each call."""

    def call(*arguments):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        record(result, time.perf_counter() - began, *arguments)
        return result

    return call


def events_in(blocks, history):
    return np.add.reduceat(blocks.rows.event.sum(1), blocks.first)[history]


def usage(fit):
    """Needs one thread, so that the time outside the kernels is the host's.

    A row is in use if it holds an event, and its result is used: so not in a finished job, nor in
    a pass that is repeated with a higher cap.
    """
    sums, planned = Counter(), []

    def stepped(result, seconds, model, method, n_starts, may_prune, constants, carry, *rest):
        moved = np.asarray(result[0].state.passes) - np.asarray(carry.state.passes)
        sums["used"] += planned[-1] @ moved

    def streamed(result, seconds, function, blocks, jobs, *rest):
        sums["used"] += events_in(blocks, jobs.history).sum()

    records = {
        (tiles, "plan_tiles"): lambda _, __, blocks, own, cap: planned.append(
            events_in(blocks, own)
        ),
        (device_loop, "device_step"): stepped,
        (objective, "run_tiles"): streamed,
        (hessian, "run_tiles"): streamed,
        (estep, "tile_terms"): lambda terms, *_: sums.update(computed=len(terms[0]) * BLOCK),
        (objective, "_in_one_launch"): lambda found, *_: sums.update(
            computed=len(found[0]) * BLOCK
        ),
        (tiles, "to_device"): lambda field, *_: sums.update(sent=getattr(field, "nbytes", 0)),
    }
    fit()
    timed = {
        key: observed(kernel, lambda _, seconds, *rest: sums.update(kernels=seconds))
        for key, kernel in compiled._known.items()
    }
    with patch.dict(compiled._known, timed):
        began = time.perf_counter()
        fit()
        host = 1 - sums["kernels"] / (time.perf_counter() - began)
    for (module, name), record in records.items():
        setattr(module, name, observed(getattr(module, name), record))
    fit()
    return {
        "rows in use": sums["used"] / sums["computed"],
        "host's share": host,
        "MB of events sent": sums["sent"] / 1e6,
    }
