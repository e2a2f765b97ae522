"""Histories and estimates as a zip of NumPy arrays with a JSON header. Loading runs no code."""

import json
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxclem.data.clock import Clock, Span
from jaxclem.data.histories import PER_EVENT, Histories, Subjects
from jaxclem.estimation.estimates import Estimates, Status
from jaxclem.estimation.flags import Flag
from jaxclem.files import Location, written_atomically
from jaxclem.model.spec import Model

# What reading a damaged or foreign file can raise.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, tokenize.TokenError),
    *(ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError),
    *(SyntaxError, MemoryError),
)
Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Any]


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


def _span_from(entry: dict[str, Any]) -> Span:
    if (clock := entry["clock"]) is not None:
        clock = Clock(
            clock["zone"], tuple(clock["changes"]), tuple(clock["offsets"]), clock["naive"]
        )
    return Span(entry["start"], entry["end"], clock, tuple(map(tuple, entry.get("unobserved", ()))))


def packed(subjects: Subjects, estimates: Estimates) -> tuple[Header, Arrays]:
    histories, distinct = subjects.histories, dict[Span, int]()
    span_of = [distinct.setdefault(span, len(distinct)) for span in histories.spans]
    spans = [
        {
            "start": s.start,
            "end": s.end,
            "clock": s.clock and vars(s.clock),
            "unobserved": s.unobserved,
        }
        for s in distinct
    ]
    divided = {} if histories.probability is None else {"probability": histories.probability}
    header = {"users": subjects.users, "periods": subjects.periods, "spans": spans}
    return header | {"has_events": subjects.has_events}, {
        **{name: getattr(histories, name) for name in (*PER_EVENT, "counts", "resolution")},
        "span": np.array(span_of, np.int64),
        "n_events": subjects.n_events,
        "n_ties": subjects.n_ties,
        **divided,
        **estimates._asdict(),
    }


def unpacked(header: Header, arrays: Arrays, model: Model) -> tuple[Subjects, Estimates]:
    distinct = list(map(_span_from, header["spans"]))
    spans = [distinct[at] for at in arrays["span"]]
    histories = Histories(
        spans=spans,
        probability=arrays.get("probability"),
        **{name: arrays[name] for name in (*PER_EVENT, "counts", "resolution")},
    )
    estimates = Estimates(**{name: arrays[name] for name in Estimates._fields})
    expected = Estimates.blank(model, np.zeros(len(spans)))
    own = (header["users"], header["periods"], arrays["n_events"], arrays["n_ties"])
    consistent = (
        all(len(values) == len(spans) for values in (*own, histories.counts, histories.resolution))
        and all(
            a.shape == b.shape and a.dtype == b.dtype
            for a, b in zip(estimates[:-1], expected, strict=False)
        )
        and len(estimates.traces) == (estimates.iterations + 1).sum()
        and {len(arrays[name]) for name in (*PER_EVENT, "probability") if name in arrays}
        == {histories.counts.sum()}
        and np.isin(estimates.status, list(Status)).all()
        and np.isin(estimates.flags, list(Flag)).all()
    )
    if not consistent:
        raise ValueError("its parts do not agree")
    return Subjects(histories, *own, header["has_events"]), estimates
