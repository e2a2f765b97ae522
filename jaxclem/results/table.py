"""The table of fits: a row for each user and period."""

from typing import Any

import numpy as np
import pandas as pd

from jaxclem.model.spec import Model
from jaxclem.results.notes import notes
from jaxclem.results.record import Record
from jaxclem.uncertainty import reported, sandwich
from jaxclem.uncertainty.estimates import OBSERVED, Status
from jaxclem.uncertainty.flags import Flag


def arbitrary(record: Record) -> np.ndarray:
    """Parameters that neither the data nor a prior holds in place."""
    layout = record.model.layout
    unheld = (record.options.prior.diagonal == 0) & [p.size is None for p in layout.entries]
    return (record.estimates.flags == Flag.UNIDENTIFIED) & unheld


def derived_values(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The derived quantities and their errors; NaN where they rest on an arbitrary value."""
    found = record.estimates
    baseless = (
        arbitrary(record)[:, None, : record.model.layout.joint]
        & (np.abs(found.derived_slopes) > 1e-6 * found.derived[..., None])
    ).any(-1)
    errors = sandwich.delta_errors(found.derived_slopes, found.covariance)
    return np.where(baseless, np.nan, found.derived), np.where(baseless, np.nan, errors)


def flag_words(model: Model, flags: np.ndarray) -> dict[str, str]:
    fixed = {name: "fixed" for name in model.headline if name not in model.layout.slices}
    return {
        **fixed,
        **{n: Flag(f).word for n, f in zip(model.layout.names, flags, strict=True) if f},
    }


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
    known = np.where(arbitrary(record), np.nan, reported.values(record.options, found))
    values: dict[str, Any] = {
        name: layout.constants.get(name, np.nan) * fitted for name in model.headline
    }
    errors: dict[str, Any] = dict.fromkeys(model.headline, np.nan)
    values.update(zip(layout.names, known.T, strict=True))
    errors.update(zip(layout.names, reported.standard_errors(model, found).T, strict=True))
    rule = record.rule
    if model.kinds and model.waits == "exponential" and rule and (rule.given or rule.lesson):
        # These tables have always had a Weibull's shape, which is one for exponential waits.
        values["wait_shape"], errors["wait_shape"] = fitted, np.nan
    names, (derived, derived_errors) = sandwich.derived_names(model), derived_values(record)
    words = np.array([status.word for status in Status])
    return pd.DataFrame(
        {
            "user": record.subjects.users,
            "period": record.subjects.periods,
            "n_events": record.subjects.n_events,
            "status": words[found.status],
            "log_likelihood": found.log_likelihood,
            **values,
            **{f"se_{name}": column for name, column in errors.items()},
            **dict(zip(names, derived.T, strict=True)),
            **{f"se_{name}": column for name, column in zip(names, derived_errors.T, strict=True)},
            "aic": -2 * found.log_likelihood + 2 * found.degrees,
            "bic": -2 * found.log_likelihood
            + np.log(np.maximum(record.subjects.n_events, 1)) * found.degrees,
            "n_ties": record.subjects.n_ties,
            "iterations": found.iterations,
            "flags": _flag_column(record),
            "note": notes(record),
            **dict(zip(OBSERVED, found.observed.T, strict=True)),
        }
    )
