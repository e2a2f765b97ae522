"""The likelihood and the parent probabilities at given parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclem.errors import InputError, check_count
from jaxclem.estimation import traced
from jaxclem.estimation.labels import label
from jaxclem.estimation.options import check_model, chosen_window
from jaxclem.estimation.scoring import score_histories
from jaxclem.events.selection import Scope, Selection, select
from jaxclem.model.parameters import Params
from jaxclem.model.rows import build_blocks, window_count, window_index
from jaxclem.model.spec import Model
from jaxclem.model.values import checked, is_traced, to_free
from jaxclem.reading.arrays import log_of_arrays

_NEEDS_FLOAT64 = (
    "JAX has rounded the inputs to float32, where a one-second gap can become zero. Call "
    'jax.config.update("jax_enable_x64", True) first, or use "with jax.enable_x64(True):" '
    "around the jit, grad or vmap, and make the arrays in float64."
)


class _Problem:
    """One history, ready for either the tiles or a caller's trace."""

    def __init__(
        self, model: Model | None, data: tuple[Any, Any, Any], scope: Scope, window: Any
    ) -> None:
        check_model(model := model or Model())
        self.model, self.data, self.scope, self.window = (
            model.for_kinds(data[1] is None),
            data,
            scope,
            window,
        )

    def select(self, times: Any, kinds: Any, pinned: Any) -> Selection:
        selection = select(log_of_arrays(times, kinds, pinned), self.scope, strict=True)
        if self.model.one_kind and not selection.histories.kind.all():
            raise InputError(
                "The model has one kind, but there are reposts. Use Model(one_kind=False)."
            )
        return selection

    def prepare(self, *data: Any) -> tuple[Selection, Any]:
        selection = self.select(*data)
        window = chosen_window(self.window, selection.histories.days[0])
        return selection, build_blocks(selection.histories, self.model, window)

    def _arrays(self, *data: Any) -> tuple[Any, ...]:
        (histories, *_, event_of_row, _), blocks = self.prepare(*data)
        days, last = histories.days[0], histories.time.max(initial=0.0)
        window = chosen_window(self.window, days)
        # An episode cannot cross into a later sub-window, even an empty one.
        may_go_on = window_index(last, window) >= window_count(days, window) - 1
        tail = max(days - last, histories.shortest_gap) * may_go_on
        return blocks.rows, np.float64(tail), event_of_row

    def traceable(
        self, params: Params, unfinished: bool, max_age: int | None
    ) -> tuple[Callable[[Any], Any], Any]:
        """The log likelihood as a function of a nudge to each event, and each row's event."""
        leaves = [leaf for leaf in jax.tree.leaves((params, self.data[0])) if is_traced(leaf)]
        if jnp.result_type(float) != np.float64 or any(
            leaf.dtype == jnp.float32 for leaf in leaves
        ):
            raise InputError(_NEEDS_FLOAT64)
        if is_traced((self.scope.start, self.scope.end, self.window)):
            raise InputError(
                "start, end and window must be plain values. Close over them, or mark them static."
            )
        if max_age is not None:
            check_count("max_age", max_age)
        count = len(self.data[0])
        if is_traced(self.data):
            # Sorting and checking are not traceable, but the shapes of their results are known.
            start = self.scope.start or 0.0
            dummy = (
                np.full(count, start, float),
                None if self.data[1] is None else np.ones(count),
                None,
            )
            shapes = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), self._arrays(*dummy)
            )
            packed = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct((a.size * a.dtype.itemsize,), np.uint8), shapes
            )
            bits = jax.pure_callback(
                self._as_bytes,
                packed,
                _to_bytes(self.data[0]),
                *self.data[1:],
                vmap_method="sequential",
            )
            rows, tail, event_of_row = jax.tree.map(_from_bytes, bits, shapes)
            run = count
        else:
            rows, tail, event_of_row = self._arrays(*self.data)
            run = traced.longest_run(rows)
        static = (self.model, count, traced.cap_for(self.model, run, max_age), bool(unfinished))
        values = checked(params, self.model)
        return lambda nudge: traced.log_likelihood(*static, values, rows, tail, nudge), event_of_row

    def _as_bytes(self, times: Any, kinds: Any, pinned: Any) -> Any:
        """A callback runs in a thread of JAX's, which may round anything but bytes to 32 bits."""
        found = self._arrays(np.array(times).ravel().view(np.float64), kinds, pinned)
        return jax.tree.map(lambda a: np.ascontiguousarray(a).ravel().view(np.uint8), found)


def _to_bytes(times: Any) -> Any:
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(jnp.asarray(times, float)), jnp.uint8)


def _from_bytes(bits: Any, like: Any) -> Any:
    if like.dtype == bool:
        return bits.reshape(like.shape) != 0
    return jax.lax.bitcast_convert_type(bits.reshape(*like.shape, -1), like.dtype)


def log_likelihood(
    params: Params,
    times: Any,
    kinds: Any = None,
    *,
    model: Model | None = None,
    start: Any = None,
    end: Any = None,
    window: Any = None,
    tz: Any = None,
    resolution: float | None = None,
    pinned: Any = None,
    unfinished: bool = False,
    max_age: int | None = None,
) -> Any:
    """The log likelihood of one user's events: every constant, days as the unit, no penalty.

    It works under `jax.jit`, `vmap`, `grad` and `hessian`, with 64-bit floats enabled.

    Args:
        params: a dict of the model's parameters.
        times, kinds, model, start, end, window, tz, resolution, pinned: as for `fit`.
        unfinished: let the last episode go on past `end`.
        max_age: under a JAX transformation, the longest episode allowed for, 512 events by
            default. If a longer one carries weight the result is NaN, never an approximation.
    """
    problem = _Problem(
        model, (times, kinds, pinned), Scope(tz, start, end, resolution=resolution), window
    )
    if is_traced((params, problem.data)):
        return problem.traceable(params, unfinished, max_age)[0](jnp.zeros(len(times)))
    histories = problem.select(*problem.data).histories
    return score_histories(
        problem.model, to_free(params, problem.model)[None], histories, window, unfinished
    )[0]


def parent_probabilities(
    params: Params,
    times: Any,
    kinds: Any = None,
    *,
    model: Model | None = None,
    start: Any = None,
    end: Any = None,
    window: Any = None,
    tz: Any = None,
    resolution: float | None = None,
    pinned: Any = None,
    unfinished: bool = False,
    max_age: int | None = None,
) -> Any:
    """For each event, in the order given, the probability that it starts an episode.

    The arguments are those of `log_likelihood`, whose gradient this is.
    """
    problem = _Problem(
        model, (times, kinds, pinned), Scope(tz, start, end, resolution=resolution), window
    )

    def by_gradient() -> Any:
        of_nudge, event_of_row = problem.traceable(params, unfinished, max_age)
        return jax.grad(of_nudge)(jnp.zeros(len(times)))[event_of_row]

    if is_traced((params, problem.data)):
        return by_gradient()
    if unfinished:
        with jax.enable_x64(True):
            return np.asarray(by_gradient())
    selection, blocks = problem.prepare(*problem.data)
    parent = label(problem.model, to_free(params, problem.model)[None], blocks).parent
    return blocks.at_events(parent)[selection.event_of_row]
