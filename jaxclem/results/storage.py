"""Saved fits: a zip of NumPy arrays with a JSON header. Loading runs no code.

docs/api.md describes the format. A change to it needs a new version, and a migration here.
"""

import json
import os
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxclem import __version__
from jaxclem.errors import InputError
from jaxclem.estimation.estimates import Estimates, Status
from jaxclem.estimation.flags import Flag
from jaxclem.estimation.options import Options
from jaxclem.events.clock import Clock, Span
from jaxclem.events.histories import Histories
from jaxclem.model.gaps import GAP_LAWS
from jaxclem.model.spec import Model
from jaxclem.results.record import Record

FORMAT_VERSION = 1
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, tokenize.TokenError),
    *(
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        AttributeError,
        OverflowError,
        SyntaxError,
        MemoryError,
    ),
)


@contextmanager
def written_atomically(path: Any) -> Iterator[IO[bytes]]:
    """The file at `path` is the old one or the whole new one, whenever the process dies."""
    path = Path(path)
    try:
        handle, scratch = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(handle, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.chmod(scratch, path.parent.stat().st_mode & 0o644 | 0o600)
            os.replace(scratch, path)
        finally:
            Path(scratch).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _span_entry(span: Span) -> dict[str, Any]:
    clock = span.clock and vars(span.clock)
    return {"start": span.start, "end": span.end, "clock": clock}


def _span_from(entry: dict[str, Any]) -> Span:
    clock = entry["clock"]
    if clock is not None:
        clock = Clock(
            clock["zone"], tuple(clock["changes"]), tuple(clock["offsets"]), clock["naive"]
        )
    return Span(entry["start"], entry["end"], clock)


def save_record(path: Any, kind: str, record: Record, extra: Mapping[str, np.ndarray]) -> None:
    histories, distinct = record.histories, dict[Span, int]()
    span_of = np.array(
        [distinct.setdefault(span, len(distinct)) for span in histories.spans], np.int64
    )
    header = {
        "format": "jaxclem",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": kind,
        "options": record.options.settings(),
        "parameters": record.model.layout.names,
        "users": record.users,
        "periods": record.periods,
        "spans": list(map(_span_entry, distinct)),
        "resolution": histories.resolution,
        "has_events": record.has_events,
        "input": dict(record.input),
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        **{name: getattr(histories, name) for name in ("time", "kind", "pinned", "counts")},
        **{"span": span_of, "n_events": record.n_events, "n_ties": record.n_ties},
        **record.estimates._asdict(),
        **{f"extra_{name}": values for name, values in extra.items()},
    }
    with written_atomically(path) as file:
        np.savez(file, **arrays)


def load_record(path: Any) -> tuple[str, Record, dict[str, np.ndarray]]:
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Give a file that save() or --out wrote.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > 200 * Path(path).stat().st_size:
                raise ValueError("it unpacks to far more than its size")
            if archive.testzip():
                raise ValueError("a checksum fails")
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(arrays["header"].tobytes())
        _check_header(header, path)
        extra = {
            name.removeprefix("extra_"): a
            for name, a in arrays.items()
            if name.startswith("extra_")
        }
        if header["kind"] == "fit" and extra.keys() != {"event_of_row", "leads"}:
            raise ValueError("arrays are missing")
        return header["kind"], _record_from(header, arrays), extra
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Save it again."
        ) from None


def _check_header(header: dict[str, Any], path: Any) -> None:
    if header["format"] != "jaxclem":
        raise ValueError("another program wrote it")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {header['format_version']}. Upgrade jaxclem to open it."
        )
    if (law := header["options"]["model"]["gaps"]) not in GAP_LAWS:
        raise InputError(f"{path} uses the gap law {law!r}. Define or import its class, then load.")


def _record_from(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
    options = Options(**{**header["options"], "model": Model(**header["options"]["model"])})
    distinct = list(map(_span_from, header["spans"]))
    spans = [distinct[at] for at in arrays["span"]]
    time, kind, pinned, counts = (arrays[name] for name in ("time", "kind", "pinned", "counts"))
    histories = Histories(time, kind, pinned, counts, spans, header["resolution"])
    estimates = Estimates(**{name: arrays[name] for name in Estimates._fields})
    expected = Estimates.blank(options.model, np.zeros(len(spans)))
    per_history = (
        header["users"],
        header["periods"],
        histories.counts,
        arrays["n_events"],
        arrays["n_ties"],
    )
    consistent = (
        header["parameters"] == options.model.layout.names
        and all(len(values) == len(spans) for values in per_history)
        and all(
            a.shape == b.shape and a.dtype == b.dtype
            for a, b in zip(estimates[:-1], expected, strict=False)
        )
        and len(estimates.traces) == (estimates.iterations + 1).sum()
        and {len(histories.time), len(histories.kind), len(histories.pinned)}
        == {histories.counts.sum()}
        and np.isin(estimates.status, list(Status)).all()
        and np.isin(estimates.flags, list(Flag)).all()
    )
    if not consistent:
        raise ValueError("its parts do not agree")
    return Record(
        options, histories, estimates, header["users"], header["periods"],
        arrays["n_events"], arrays["n_ties"], header["has_events"], header["input"],
    )  # fmt: skip
