"""The parts of a result as a zip of NumPy arrays with a JSON header. Loading runs no code.

The names in files are written out here, so that renaming a field changes no file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxclem.data.clock import Clock, Span
from jaxclem.data.histories import Histories, Subjects
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.estimates import Estimates, Status
from jaxclem.estimation.flags import Flag
from jaxclem.estimation.population import PopulationFit
from jaxclem.files import Arrays, Header
from jaxclem.model.spec import Model


def _keys(*same: str, **renamed: str) -> dict[str, str]:
    """From the name in a file to that of the field."""
    return {name: name for name in same} | renamed


_CLOCK = _keys("zone", "changes", "offsets", "naive")
_EVENTS = _keys("time", "kind", "pinned", "probability", lean="added_log_odds")
_HISTORIES = _EVENTS | _keys("counts", "resolution")
_ESTIMATES = _keys(
    *("status", "free", "flags", "log_likelihood", "covariance", "table_variance", "degrees"),
    *("derived", "derived_slopes", "observed", "cautions", "iterations", "traces"),
)
_CONFIG = _keys("window", "penalty", "method", "starts", "max_iterations", "tolerance")
_POPULATION_ARRAYS = _keys(
    "coefficients", "covariance", "table_variance", "spread_error", error="sampling_covariance"
)
_POPULATION = _keys("members", "rounds", "converged", "memoryless")
PRIOR = _keys("centre", "precision", "table_precision", doubt="centre_covariance")
# This one is saved as a list, in this order.
_COLUMN = ("covariate", "level", "mean", "scale", "reference")


def by_key(value: object, keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(value, name) for key, name in keys.items()}


def by_field(saved: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """A key that an earlier format lacks leaves its field at the default."""
    return {name: saved[key] for key, name in keys.items() if key in saved}


def packed_config(config: Config) -> Header:
    """The estimator's part of it."""
    values = {
        k: v.item() if isinstance(v, np.generic) else v for k, v in by_key(config, _CONFIG).items()
    }
    fixed = {name: np.asarray(v, float).tolist() for name, v in (config.fixed or {}).items()}
    return {"model": config.model.settings(), **values, "fixed": fixed or None}


def unpacked_config(saved: Header) -> Config:
    return Config(Model(**saved["model"]), fixed=saved.get("fixed"), **by_field(saved, _CONFIG))


def packed_population(population: PopulationFit) -> tuple[Header, Arrays]:
    columns = [[getattr(column, name) for name in _COLUMN] for column in population.columns]
    header = {"normal": None, "columns": columns, **by_key(population, _POPULATION)}
    return header, by_key(population, _POPULATION_ARRAYS)


def unpacked_population(header: Header, arrays: Arrays) -> PopulationFit:
    columns = [Column(**dict(zip(_COLUMN, saved, strict=False))) for saved in header["columns"]]
    values = by_field(arrays, _POPULATION_ARRAYS) | by_field(header, _POPULATION)
    return PopulationFit(columns=columns, **values)


def _packed_span(span: Span) -> Header:
    clock = span.clock and by_key(span.clock, _CLOCK)
    return {"start": span.start, "end": span.end, "clock": clock, "unobserved": span.unobserved}


def _unpacked_span(entry: Header) -> Span:
    if (clock := entry["clock"]) is not None:
        clock = Clock(
            clock["zone"], tuple(clock["changes"]), tuple(clock["offsets"]), clock["naive"]
        )
    return Span(entry["start"], entry["end"], clock, tuple(map(tuple, entry.get("unobserved", ()))))


def packed(subjects: Subjects, estimates: Estimates) -> tuple[Header, Arrays]:
    distinct: dict[Span, int] = {}
    span_of = [distinct.setdefault(span, len(distinct)) for span in subjects.histories.spans]
    header = {
        "users": subjects.users,
        "periods": subjects.periods,
        "spans": list(map(_packed_span, distinct)),
        "has_events": subjects.has_events,
    }
    arrays = {
        **by_key(subjects.histories, _HISTORIES),
        "span": np.array(span_of, np.int64),
        "n_events": subjects.n_events,
        "n_ties": subjects.n_ties,
        **by_key(estimates, _ESTIMATES),
    }
    return header, {name: array for name, array in arrays.items() if array is not None}


def unpacked(header: Header, arrays: Arrays, model: Model) -> tuple[Subjects, Estimates]:
    distinct = list(map(_unpacked_span, header["spans"]))
    spans = [distinct[at] for at in arrays["span"]]
    histories = Histories(spans=spans, **by_field(arrays, _HISTORIES))
    estimates = Estimates(**by_field(arrays, _ESTIMATES))
    blank = Estimates.blank(model, np.zeros(len(spans)))
    labels = (header["users"], header["periods"], arrays["n_events"], arrays["n_ties"])
    consistent = (
        {len(field) for field in (*labels, histories.counts, histories.resolution)} == {len(spans)}
        and all(
            saved.shape == expected.shape and saved.dtype == expected.dtype
            for saved, expected in zip(estimates[:-1], blank, strict=False)
        )
        and len(estimates.traces) == (estimates.iterations + 1).sum()
        and {len(arrays[key]) for key in _EVENTS if key in arrays} == {histories.counts.sum()}
        and np.isin(estimates.status, list(Status)).all()
        and np.isin(estimates.flags, list(Flag)).all()
    )
    if not consistent:
        raise ValueError("its parts do not agree")
    return Subjects(histories, *labels, header["has_events"]), estimates
