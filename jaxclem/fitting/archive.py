"""The parts of a result as a zip of NumPy arrays with a JSON header. Loading runs no code.

The names in files are written out here, so that renaming a field changes no file.
"""

import json
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxclem.data.clock import Clock, Span
from jaxclem.data.histories import Histories, Subjects
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.estimates import Estimates, Status
from jaxclem.estimation.flags import Flag
from jaxclem.estimation.population import PopulationFit
from jaxclem.files import Location, written_atomically
from jaxclem.model.spec import Model
from jaxclem.sessions.features import Term
from jaxclem.sessions.rule import Rule
from jaxclem.sessions.scale import Scale
from jaxclem.sessions.teaching import Classifier

# What reading a damaged or foreign file can raise.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, tokenize.TokenError),
    *(ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError),
    *(SyntaxError, MemoryError),
)
Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Any]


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
_RULE = _keys("given", "kinds", "model_decides")
_SCALE = _keys("cutoff", "lower", "upper", "others", "slope", "clarity", "has_break")
_CLASSIFIER = _keys("cutoff", "columns", "weights", "threshold", "agreement", "marks", "starts")
# These two are saved as lists, in this order.
_COLUMN = ("covariate", "level", "mean", "scale", "reference")
_TERM = ("name", "knots", "levels")


def by_key(value: object, keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(value, name) for key, name in keys.items()}


def by_field(saved: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """A key that an earlier format lacks leaves its field at the default."""
    return {name: saved[key] for key, name in keys.items() if key in saved}


def write(path: Location, header: Header, arrays: Mapping[str, Any]) -> None:
    with written_atomically(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read(path: Location) -> tuple[Header, Arrays]:
    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > 200 * Path(path).stat().st_size:
            raise ValueError("it unpacks to far more than its size")
        if archive.testzip():
            raise ValueError("a checksum fails")
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("header").tobytes()), arrays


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


def packed_rule(rule: Rule) -> Header:
    header = {"scale": by_key(rule.scale, _SCALE), **by_key(rule, _RULE), "lesson": None}
    if classifier := rule.classifier:
        terms = [[getattr(term, name) for name in _TERM] for term in classifier.terms]
        header["lesson"] = {**by_key(classifier, _CLASSIFIER), "terms": terms}
    return header


def unpacked_rule(header: Header) -> Rule:
    classifier = None
    if saved := header["lesson"]:
        terms = [Term(**dict(zip(_TERM, term, strict=True))) for term in saved["terms"]]
        classifier = Classifier(terms=terms, **by_field(saved, _CLASSIFIER))
    scale = Scale(**by_field(header["scale"], _SCALE))
    return Rule(scale, classifier=classifier, **by_field(header, _RULE))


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
