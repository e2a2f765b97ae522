"""The table of fits: a row for each user and period."""

from typing import Any

import numpy as np
import pandas as pd

from jaxclem.estimation import reported
from jaxclem.estimation.derived import derived_names
from jaxclem.estimation.estimates import OBSERVED, Caution, Status
from jaxclem.estimation.flags import Flag
from jaxclem.fitting.result import Result, arbitrary, derived_values
from jaxclem.model.parameters import Role
from jaxclem.model.spec import Model
from jaxclem.wording import duration

THREAD_SECONDS = 60.0  # episodes shorter than this may be threads
EVIDENCE_LEVEL = 0.05
THREADS = "episodes are only seconds long, so they may be threads"
NO_EVIDENCE = "no evidence of episodes"
_WHY_NOT_CONVERGED = {
    Status.MAX_ITERATIONS: "stopped at the iteration cap; raise max_iterations",
    Status.STALLED: "no step improves the fit, but it is not at a maximum; try more starts",
    Status.EPISODE_TOO_LONG: "an episode is longer than the largest cap on age; use merge_within",
    Status.FAILED: "no start gave a finite likelihood",
    Status.NO_EVENTS: "too few events: none in the span",
}
CAUTIONS = {
    Caution.PREFERS_SWAP: "the data push against the rule that offspring gaps are the shorter",
    Caution.JOINS_LATE: 'the span is empty long before the first event, so consider start="first"',
    Caution.LEAVES_EARLY: 'the span is empty long after the last event, so consider end="last"',
    Caution.MACHINE: "the events are so even or so tireless that they look like a machine's",
}


def looks_like_threads(result: Result) -> np.ndarray:
    """Episodes of several events last seconds, in a log whose pace is that of people who post."""
    estimates = result.estimates
    model = result.model
    if model.describes_threads or result.cutoff or result.rule:
        return np.zeros(len(estimates.free), bool)
    values = dict(zip(derived_names(model), estimates.derived.T, strict=True))
    with np.errstate(invalid="ignore"):
        several = np.minimum(values["episode_size"] - 1, 1)  # roughly, the share that have a length
        brief = values["episode_minutes"] * 60 < THREAD_SECONDS * several
    return (several > 0) & brief & (values["episodes_per_day"] < 100)


def lacks_evidence(result: Result) -> np.ndarray:
    return result.estimates.observed[:, OBSERVED.index("episodes_p_value")] > EVIDENCE_LEVEL


def clock_too_coarse(result: Result) -> np.ndarray:
    estimates = result.estimates
    rates = result.model.layout.having(Role.RATE)
    at_limit = (estimates.flags == Flag.BOUNDARY) & (
        estimates.free > -np.log(result.histories.resolution)[:, None]
    )
    return ((estimates.flags == Flag.UNRESOLVED) | (at_limit & rates)).any(1)


def notes(result: Result) -> list[str]:
    estimates = result.estimates
    fewest = result.config.min_events
    reasons = {
        **_WHY_NOT_CONVERGED,
        Status.TOO_FEW_EVENTS: f"too few events: fewer than {fewest} (min_events)",
    }
    blockless = estimates.fitted & np.isnan(estimates.covariance[:, 0, 0])
    coarse = clock_too_coarse(result) * result.histories.resolution
    signs = [
        estimates.status,
        estimates.cautions,
        blockless,
        coarse,
        looks_like_threads(result),
        lacks_evidence(result),
    ]
    distinct, which = np.unique(np.column_stack(signs), axis=0, return_inverse=True)
    remedy = ", so use Model(censored=True) (--censored)" if result.model.floors_ties else ""
    texts = [
        "; ".join(filter(None, (
            reasons.get(status),
            *(text for bit, text in CAUTIONS.items() if int(cautions) & bit),
            few and "no standard errors: the events fall in too few blocks of time",
            tick and f"a clock that ticks every {duration(tick)} cannot resolve the gaps{remedy}",
            threads and THREADS,
            no_evidence and NO_EVIDENCE,
        )))
        for status, cautions, few, tick, threads, no_evidence in distinct
    ]  # fmt: skip
    return [texts[at] for at in which.ravel()]


def flag_words(model: Model, flags: np.ndarray) -> dict[str, str]:
    fixed = {name: "fixed" for name in model.headline if name not in model.layout.slices}
    return {
        **fixed,
        **{n: Flag(f).word for n, f in zip(model.layout.names, flags, strict=True) if f},
    }


def _flag_column(result: Result) -> list[str]:
    distinct, which = np.unique(result.estimates.flags, axis=0, return_inverse=True)
    texts = [
        "; ".join(f"{n}: {w}" for n, w in flag_words(result.model, row).items()) for row in distinct
    ]
    return [
        texts[at] if ok else ""
        for at, ok in zip(which.ravel(), result.estimates.fitted, strict=True)
    ]


def build_table(result: Result) -> pd.DataFrame:
    model = result.model
    estimates = result.estimates
    layout = model.layout
    fitted = np.where(estimates.fitted, 1.0, np.nan)
    known = np.where(arbitrary(result), np.nan, reported.values(result.config, estimates))
    values: dict[str, Any] = {
        name: layout.constants.get(name, np.nan) * fitted for name in model.headline
    }
    errors: dict[str, Any] = dict.fromkeys(model.headline, np.nan)
    values.update(zip(layout.names, known.T, strict=True))
    errors.update(zip(layout.names, reported.standard_errors(model, estimates).T, strict=True))
    rule = result.rule
    informed = rule and (rule.given or rule.taught)
    if informed and model.axis.many and model.parts.waits.law.memoryless:
        # These tables have always had a Weibull's shape, which is one for exponential waits.
        values["wait_shape"] = fitted
        errors["wait_shape"] = np.nan
    names = derived_names(model)
    derived, derived_errors = derived_values(result)
    words = np.array([status.word for status in Status])
    return pd.DataFrame(
        {
            "user": result.subjects.users,
            "period": result.subjects.periods,
            "n_events": result.subjects.n_events,
            "status": words[estimates.status],
            "log_likelihood": estimates.log_likelihood,
            **values,
            **{f"se_{name}": column for name, column in errors.items()},
            **dict(zip(names, derived.T, strict=True)),
            **{f"se_{name}": column for name, column in zip(names, derived_errors.T, strict=True)},
            "aic": -2 * estimates.log_likelihood + 2 * estimates.degrees,
            "bic": -2 * estimates.log_likelihood
            + np.log(np.maximum(result.subjects.n_events, 1)) * estimates.degrees,
            "n_ties": result.subjects.n_ties,
            "iterations": estimates.iterations,
            "flags": _flag_column(result),
            "note": notes(result),
            **dict(zip(OBSERVED, estimates.observed.T, strict=True)),
        }
    )
