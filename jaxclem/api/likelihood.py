"""The likelihood and the parent probabilities at given parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from jaxclem import functional
from jaxclem.arguments import Labels, Moment, Seed, Times, Window, Zone
from jaxclem.data.clock import Clock, Span, parse_moment
from jaxclem.data.reading.arrays import log_of_arrays
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.selection import Scope, Selection, select
from jaxclem.data.spans import checked_span
from jaxclem.errors import InputError, check_count, check_number
from jaxclem.estimation.config import Config
from jaxclem.estimation.posterior import posterior_at
from jaxclem.functional.batch import Batch, cap_for, in_one_lane
from jaxclem.functional.parameters import call, require_float64
from jaxclem.functional.unfinished import unfinished_log_likelihood
from jaxclem.model.blocks import Blocks, build_blocks, chosen_window, window_count, window_index
from jaxclem.model.choices import with_kinds
from jaxclem.model.parameters import Params
from jaxclem.model.spec import Model, check_model
from jaxclem.model.values import is_traced, model_of, to_free
from jaxclem.prediction.scoring import score_histories
from jaxclem.prediction.simulation import simulated_frame

_USUAL_MAX_AGE = 512
_PACK = "For users of different lengths or spans, use jaxclem.functional.pack."


class _Problem:
    """One history, ready for either the tiles or a caller's trace."""

    def __init__(
        self,
        params: Params,
        model: Model | None,
        data: tuple[Any, Any, Any],
        scope: Scope,
        window: Window | None,
    ) -> None:
        check_model(model := model or Model())
        if is_traced((scope.start, scope.end, window)):
            raise InputError(f"start, end and window must be plain values. {_PACK}")
        self.data = data
        self.scope = scope
        self.window = window
        times, kinds, _ = data
        self.kind_map = KindMap.of(model.axis.labels) if model.axis.labels else None
        if model_of(params, model).axis.many:
            self.model = model_of(params, model)
            if is_traced(kinds) or np.asarray(kinds).dtype.kind in "iuf":
                self.kind_map = self.kind_map or KindMap.of(self.model.axis.labels)
        else:
            in_frame = hasattr(times, "columns") and not log_of_arrays(times, None).one_kind
            self.model = with_kinds(model, kinds is None and not in_frame)

    def select(self, times: Any, kinds: Any, pinned: Any) -> Selection:
        _refuse_padding(times)
        log = log_of_arrays(times, kinds, pinned, self.kind_map)
        if self.model.axis.count == 1 and not log.one_kind:
            raise InputError(
                "The model has one kind, but there are reposts. Use Model(one_kind=False)."
            )
        if len(log.time) and len(log.kinds) != self.model.axis.size:
            raise InputError(
                f"The events have {len(log.kinds)} kinds and the parameters "
                f"{self.model.axis.count}. "
                "Pass model=fit.model, which knows their labels."
            )
        return select(log, self.scope, strict=True)

    @property
    def count(self) -> int:
        return len(self.data[0])

    def prepare(self, *data: Any) -> tuple[Selection, Blocks]:
        selection = self.select(*data)
        window = chosen_window(self.window, selection.histories.days[0])
        return selection, build_blocks(selection.histories, self.model, window)

    def _arrays(self, *data: Any) -> tuple[Batch, np.float64]:
        selection = self.select(*data)
        histories = selection.histories
        days = histories.days[0]
        last = histories.time.max(initial=0.0)
        window = chosen_window(self.window, days)
        # An episode cannot cross into a later sub-window, even an empty one.
        may_go_on = window_index(last, window) >= window_count(days, window) - 1
        tail = max(days - last, histories.shortest_gap[0]) * may_go_on
        config = Config(self.model, window)
        batch = in_one_lane(
            histories, config, selection.event_of_row, selection.leads, self.count + 1
        )
        return batch, np.float64(tail)

    def traceable(
        self, params: Params, unfinished: bool, max_age: int | None
    ) -> Callable[[Array | None], Array]:
        """Return the log likelihood, as a function of a shift of each row's odds as a parent."""
        require_float64((params, self.data[0]))
        if max_age is not None:
            check_count("max_age", max_age)
        if is_traced(self.data):
            batch, tail = self._arrays_by_callback()
            longest = self.count
        else:
            batch, tail = self._arrays(*self.data)
            longest = batch.max_age - 1
        batch = replace(batch, max_age=cap_for(self.model, longest, max_age or _USUAL_MAX_AGE))

        def of_shift(shift: Array | None) -> Array:
            if unfinished:
                return call(unfinished_log_likelihood, params, batch, {"parent": shift}, tail)[0]
            return functional.log_likelihood(params, batch, {"parent": shift})[0]

        return of_shift

    def _arrays_by_callback(self) -> PyTree:
        """Sorting and checking are not traceable, but the shapes of their results are known."""
        times, kinds, pinned = self.data
        any_times = np.full(self.count, self.scope.start or 0.0, float)
        any_kinds = None if kinds is None else np.ones(self.count)
        example, structure = jax.tree.flatten(self._arrays(any_times, any_kinds, None))
        packed = [jax.ShapeDtypeStruct((a.nbytes,), np.uint8) for a in example]
        bits = jax.pure_callback(
            self._as_bytes,
            packed,
            _to_bytes(jnp.asarray(times, float)),
            kinds,
            pinned,
            vmap_method="sequential",
        )
        return jax.tree.unflatten(structure, map(_from_bytes, bits, example))

    def _as_bytes(self, times: Any, kinds: Any, pinned: Any) -> Any:
        """A callback runs in a thread of JAX's, which may round anything but bytes to 32 bits."""
        arrays = self._arrays(np.array(times).ravel().view(np.float64), kinds, pinned)
        return [np.ascontiguousarray(a).ravel().view(np.uint8) for a in jax.tree.leaves(arrays)]


def _refuse_padding(times: Any) -> None:
    if isinstance(times, np.ndarray | jax.Array | list) and np.ndim(last := times[-1:]) == 1:
        is_nan = len(last) and last[0] != last[0]
        if is_nan or (list(times[-2:]) == [0, 0] and np.any(times)):
            raise InputError(f"times ends in {last[0]}, which looks like padding. {_PACK}")


@jax.custom_jvp
def _to_bytes(times: Array) -> Array:
    return jax.lax.bitcast_convert_type(times, jnp.uint8)


@_to_bytes.defjvp
def _no_gradient(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "The times are data, and have no gradient. Differentiate for the parameters, or for the "
        "shifts of jaxclem.functional; or pass jax.lax.stop_gradient(times)."
    )


def _from_bytes(bits: Array, like: np.ndarray) -> Array:
    if like.dtype == bool:
        return bits.reshape(like.shape) != 0
    return jax.lax.bitcast_convert_type(
        bits.reshape(*like.shape, like.itemsize), like.dtype
    ).reshape(like.shape)


def log_likelihood(
    params: Params,
    times: Times,
    kinds: Labels | None = None,
    *,
    model: Model | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    window: Window | None = None,
    tz: Zone | None = None,
    resolution: float | None = None,
    pinned: Labels | None = None,
    unfinished: bool = False,
    max_age: int | None = None,
) -> float | Array:
    """The log likelihood of one user's events: every constant, days as the unit, no penalty.

    It works under `jax.jit`, `vmap`, `grad` and `hessian`, with 64-bit floats enabled. For many
    users, see `jaxclem.functional`.

    Args:
        params: a dict of the model's parameters.
        times, kinds, model, start, end, window, tz, resolution, pinned: as for `fit`.
        unfinished: let the last episode go on past `end`.
        max_age: under a JAX transformation, the longest episode allowed for, 512 events by
            default. If a longer one carries weight the result is NaN, never an approximation.
    """
    problem = _Problem(
        params, model, (times, kinds, pinned), Scope(tz, start, end, resolution=resolution), window
    )
    if is_traced((params, problem.data)):
        return problem.traceable(params, unfinished, max_age)(None)
    histories = problem.select(*problem.data).histories
    return score_histories(
        problem.model, to_free(params, problem.model)[None], histories, window, unfinished
    )[0]


def parent_probabilities(
    params: Params,
    times: Times,
    kinds: Labels | None = None,
    *,
    model: Model | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    window: Window | None = None,
    tz: Zone | None = None,
    resolution: float | None = None,
    pinned: Labels | None = None,
    unfinished: bool = False,
    max_age: int | None = None,
) -> np.ndarray | Array:
    """For each event, in the order given, the probability that it starts an episode.

    The arguments are those of `log_likelihood`, whose gradient this is.
    """
    problem = _Problem(
        params, model, (times, kinds, pinned), Scope(tz, start, end, resolution=resolution), window
    )

    def by_gradient() -> Array:
        return jax.grad(problem.traceable(params, unfinished, max_age))(jnp.zeros(problem.count))

    if is_traced((params, problem.data)):
        return by_gradient()
    if unfinished:
        with jax.enable_x64(True):
            return np.asarray(by_gradient())
    selection, blocks = problem.prepare(*problem.data)
    parent = posterior_at(problem.model, to_free(params, problem.model)[None], blocks).parent
    return blocks.at_events(parent)[selection.event_of_row]


def _span(start: Moment, end: Moment, tz: Zone | None) -> Span:
    zone = tz or getattr(start, "tzinfo", None) or getattr(end, "tzinfo", None)
    dated = not isinstance(end, int | float | np.number)
    clock = (Clock.of(zone) if zone else Clock(naive=True)) if dated else None
    return checked_span(
        Span(parse_moment("start", start, clock), parse_moment("end", end, clock), clock)
    )


def simulate(
    params: Params | Sequence[Params],
    *,
    model: Model | None = None,
    end: Moment,
    start: Moment = 0,
    seed: Seed = None,
    n_users: int | None = None,
    tz: Zone | None = None,
    resolution: float | None = None,
) -> pd.DataFrame:
    """Events drawn from the model: a DataFrame of `user`, `time`, `kind` and `parent`.

    Args:
        params: one dict for all users, or a list with one for each.
        start, end: days, or dates. An episode under way at `end` is cut there.
        seed: anything that `numpy.random.default_rng` takes.
        n_users: how many independent users; one by default.
        tz: the zone, if `start` and `end` are dates.
        resolution: round times down to this many days, as a clock would.
    """
    check_model(model := model or Model())
    each = [params] if isinstance(params, Mapping) else list(params)
    check_count("n_users", count := len(each) if n_users is None else n_users)
    if len(each) not in (1, count):
        raise InputError(
            f"There are {len(each)} sets of parameters for {count} users. Leave n_users out."
        )
    if resolution is not None:
        check_number("resolution", resolution)
    model = model_of(each[0], model)
    free = np.stack([to_free(one, model) for one in each])
    return simulated_frame(
        model,
        np.repeat(free, count // len(each), 0),
        _span(start, end, tz),
        seed,
        resolution or 0.0,
    )
