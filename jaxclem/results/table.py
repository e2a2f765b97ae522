"""The table of fits: a row for each user and period."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxclem.estimation import sandwich
from jaxclem.estimation.estimates import Estimates, Status
from jaxclem.estimation.flags import Flag
from jaxclem.model.spec import Model
from jaxclem.results.record import Record

EPISODE_PARAMETERS = ("alpha", "gamma", "mu1", "mu0", "rho1", "rho0")
THREAD_SECONDS = 60.0  # a mean gap below this within "episodes" suggests threads
_WHY_NOT_CONVERGED = {
    Status.MAX_ITERATIONS: "stopped at the iteration cap; raise max_iterations",
    Status.STALLED: "no step improves the fit, but it is not at a maximum; try more starts",
    Status.EPISODE_TOO_LONG: "an episode is longer than the largest cap on age; use merge_within",
    Status.FAILED: "no start gave a finite likelihood",
    Status.NO_EVENTS: "too few events: none in the span",
}


def natural_values(model: Model, found: Estimates) -> np.ndarray:
    return np.where(found.flags == Flag.NO_EFFECT, np.nan, model.layout.natural(found.free))


def natural_covariance(model: Model, found: Estimates, covariance: np.ndarray) -> np.ndarray:
    """NaN in the rows and columns of parameters that have no variance."""
    slopes = sandwich.natural_slopes(model, np.nan_to_num(found.free))
    slopes = np.where(np.einsum("jpp->jp", covariance) > 0, slopes, np.nan)
    return covariance * slopes[:, :, None] * slopes[:, None, :]


def standard_errors(model: Model, found: Estimates) -> np.ndarray:
    variance = np.einsum("jpp->jp", found.covariance)
    slopes = sandwich.natural_slopes(model, np.nan_to_num(found.free))
    return np.sqrt(np.where(variance > 0, variance, np.nan)) * np.abs(slopes)


def arbitrary(record: Record) -> np.ndarray:
    """Parameters that neither the data nor a prior holds in place."""
    layout = record.model.layout
    unheld = (record.options.penalty * layout.precision.diagonal() == 0) & [
        p.size is None for p in layout.entries
    ]
    return (record.estimates.flags == Flag.UNIDENTIFIED) & unheld


def derived_values(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The derived quantities and their errors; NaN where they rest on an arbitrary value."""
    found = record.estimates
    baseless = (
        arbitrary(record)[:, None]
        & (np.abs(found.derived_slopes) > 1e-6 * found.derived[..., None])
    ).any(-1)
    errors = sandwich.delta_errors(found.derived_slopes, found.covariance)
    return np.where(baseless, np.nan, found.derived), np.where(baseless, np.nan, errors)


def flag_words(model: Model, flags: np.ndarray) -> dict[str, str]:
    fixed = dict.fromkeys(("alpha", "gamma", "mu0", "rho0") if model.one_kind else (), "fixed")
    return {
        **fixed,
        **{n: Flag(f).word for n, f in zip(model.layout.names, flags, strict=True) if f},
    }


def looks_like_threads(record: Record) -> np.ndarray:
    """Episodes of several events last seconds, on average or for the originals alone."""
    found, model = record.estimates, record.model
    if model.threads:
        return np.zeros(len(found.free), bool)
    values = dict(zip(sandwich.derived_names(model), found.derived.T, strict=True))
    offspring, params = values["episode_size"] - 1, model.layout.params(found.free.T)
    with np.errstate(invalid="ignore"):
        overall = (offspring > 0) & (values["episode_minutes"] * 60 < THREAD_SECONDS * offspring)
        return overall | ((params["mu1"] > 0) & (params["rho1"] * THREAD_SECONDS > 86400))


def _notes(record: Record) -> list[str]:
    found, least = record.estimates, record.input.get("min_events")
    reasons = {
        **_WHY_NOT_CONVERGED,
        Status.TOO_FEW_EVENTS: f"too few events: fewer than {least} (min_events)",
    }
    blockless = found.fitted & np.isnan(found.covariance[:, 0, 0])
    kinds = np.column_stack([found.status, blockless, looks_like_threads(record)])
    distinct, which = np.unique(kinds, axis=0, return_inverse=True)
    texts = [
        "; ".join(filter(None, (
            reasons.get(status),
            few and "no standard errors: the events fall in too few blocks of time",
            threads and "episodes are only seconds long, so they may be threads",
        )))
        for status, few, threads in distinct
    ]  # fmt: skip
    return [texts[at] for at in which.ravel()]


def _flag_column(record: Record) -> list[str]:
    distinct, which = np.unique(record.estimates.flags, axis=0, return_inverse=True)
    texts = [
        "; ".join(f"{n}: {w}" for n, w in flag_words(record.model, row).items()) for row in distinct
    ]
    return [
        texts[at] if ok else ""
        for at, ok in zip(which.ravel(), record.estimates.fitted, strict=True)
    ]


def build_table(record: Record) -> pd.DataFrame:
    model, found = record.model, record.estimates
    layout, fitted = model.layout, np.where(found.fitted, 1.0, np.nan)
    known = np.where(arbitrary(record), np.nan, natural_values(model, found))
    values: dict[str, Any] = {
        name: layout.constants.get(name, np.nan) * fitted for name in EPISODE_PARAMETERS
    }
    errors: dict[str, Any] = dict.fromkeys(EPISODE_PARAMETERS, np.nan)
    values.update(zip(layout.names, known.T, strict=True))
    errors.update(zip(layout.names, standard_errors(model, found).T, strict=True))
    names, (derived, derived_errors) = sandwich.derived_names(model), derived_values(record)
    words = np.array([status.word for status in Status])
    return pd.DataFrame(
        {
            "user": record.users,
            "period": record.periods,
            "n_events": record.n_events,
            "status": words[found.status],
            "log_likelihood": found.log_likelihood,
            **values,
            **{f"se_{name}": column for name, column in errors.items()},
            **dict(zip(names, derived.T, strict=True)),
            **{f"se_{name}": column for name, column in zip(names, derived_errors.T, strict=True)},
            "aic": -2 * found.log_likelihood + 2 * found.degrees,
            "bic": -2 * found.log_likelihood
            + np.log(np.maximum(record.n_events, 1)) * found.degrees,
            "n_ties": record.n_ties,
            "iterations": found.iterations,
            "flags": _flag_column(record),
            "note": _notes(record),
        }
    )


def as_csv(table: pd.DataFrame) -> str:
    """With an apostrophe before text that a spreadsheet would run as a formula."""

    def inert(text: Any) -> Any:
        return f"'{text}" if isinstance(text, str) and re.match(r"[=+\-@\t\r]", text) else text

    texts = {
        name: table[name].map(inert)
        for name in table
        if not pd.api.types.is_numeric_dtype(table[name])
    }
    return table.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\n")
