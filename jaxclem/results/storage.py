"""Saved results. docs/api.md describes the format. A change needs a version and a migration."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem import __version__
from jaxclem.data.reading.arrays import Conventions
from jaxclem.data.reading.kinds import KindMap, shown_of_two
from jaxclem.errors import InputError, warn
from jaxclem.estimation.config import Options
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.estimates import OBSERVED
from jaxclem.estimation.population import Normal, Pool
from jaxclem.files import SAVED_NAME, Location
from jaxclem.fitting import archive
from jaxclem.fitting.archive import Arrays, Header
from jaxclem.fitting.result import Origin, Record
from jaxclem.model.layout import Prior
from jaxclem.model.spec import REGISTRIES, Model
from jaxclem.sessions.rule import Rule

FORMAT_VERSION = 3


class Saved(NamedTuple):
    kind: str  # "fit", "cohort" or "population"
    contents: Any  # a record, or a population's options, pool, conventions and rule
    columns: dict[str, np.ndarray]  # that were added to a cohort's table


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}_{name}": values for name, values in arrays.items() if values is not None}


def _with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {
        n.removeprefix(f"{prefix}_"): a for n, a in arrays.items() if n.startswith(f"{prefix}_")
    }


def _common(
    kind: str, options: Options, pool: Pool | None, conventions: Conventions, rule: Rule | None
) -> tuple[Header, Arrays]:
    header = {
        "format": "jaxclem",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": kind,
        "options": options.settings(),
        "laws": options.model.own_laws,
        "parameters": options.model.layout.names,
        "input": {
            "labels": dict(conventions.kind_map.codes),
            "kinds": conventions.kind_map.shown,
            "merge_within": conventions.merge_within,
            "own_spans": conventions.follow_data,
            "resolution": conventions.resolution,
            "scale": conventions.cutoff,
            "zone": conventions.zone,
        },
        "rule": rule and rule.settings(),
        "pool": pool and pool._replace(normal=None)._asdict(),  # type: ignore[arg-type]
    }
    return header, _prefixed("population", pool.normal._asdict()) if pool else {}


def _index_bytes(index: pd.Index) -> np.ndarray:
    try:
        table = pa.Table.from_pandas(pd.DataFrame(index=index))
    except pa.ArrowException:  # labels of mixed types
        table = pa.Table.from_pandas(pd.DataFrame(index=index.map(str)))
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def save_population(
    path: Location, options: Options, pool: Pool, conventions: Conventions, rule: Rule | None
) -> None:
    archive.write(path, *_common("population", options, pool, conventions, rule))


def save_record(path: Location, kind: str, record: Record, columns: Arrays) -> None:
    header, arrays = _common(kind, record.options, record.pool, record.conventions, record.rule)
    header["input"] |= {
        name: getattr(record, name)
        for name in ("min_events", "bandwidth", "cutoff", "separate", "warnings")
    }
    if prior := record.options.population_prior:
        arrays |= _prefixed("prior", prior._asdict())
    if origin := record.origin:
        arrays |= _prefixed("rows", {"event": origin.event_of_row, "leads": origin.leads})
        if not origin.labels.identical(pd.RangeIndex(len(origin.leads))):
            arrays["rows_index"] = _index_bytes(origin.labels)
    more_header, more_arrays = archive.packed(record.subjects, record.estimates)
    archive.write(path, header | more_header, arrays | more_arrays | _prefixed("extra", columns))


def _from_version_1(header: Header, arrays: Arrays) -> None:
    """It had one resolution, no population, and none of the observed quantities."""
    count, given = len(arrays["counts"]), header["input"]
    header |= {"pool": None, "laws": {}}
    given |= {"kinds": shown_of_two(given.setdefault("labels", {}), {})}
    arrays |= {
        "lean": np.zeros(len(arrays["time"]), np.float32),
        "resolution": np.full(count, float(header["resolution"])),
        "table_variance": np.empty((count, 0)),
        "observed": np.full((count, len(OBSERVED)), np.nan),
        "cautions": np.zeros(count, np.int16),
    }
    if header["kind"] == "fit":
        arrays["rows_event"], arrays["rows_leads"] = map(
            arrays.pop, ("extra_event_of_row", "extra_leads")
        )


def load(path: Location) -> Saved:
    path = Path(path) / SAVED_NAME if Path(path).is_dir() else path
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Give a file that save() or --out wrote.")
    try:
        header, arrays = archive.read(path)
        _check_header(header, path)
        if header["format_version"] == 1:
            _from_version_1(header, arrays)
        return Saved(header["kind"], _contents(header, arrays, path), _with_prefix("extra", arrays))
    except InputError:
        raise
    except archive.DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Save it again."
        ) from None


def _check_header(header: Header, path: Location) -> None:
    if header["format"] != "jaxclem":
        raise ValueError("another program wrote it")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {header['format_version']}. Upgrade jaxclem to open it."
        )
    for family, known in REGISTRIES.items():
        if (law := header["options"]["model"].get(family, "exponential")) not in known:
            raise InputError(
                f"{path} uses the {family[:-1]} law {law!r}. Define or import its class, then load."
            )


def _contents(header: Header, arrays: Arrays, path: Location) -> Any:
    options, given = (
        Options(**{**header["options"], "model": Model(**header["options"]["model"])}),
        header["input"],
    )
    if header["parameters"] != options.model.layout.names:
        raise ValueError("its parts do not agree")
    if not header["laws"].items() <= options.model.own_laws.items():
        warn(f"{path} was fitted with another definition of its law. Restore that one, or refit.")
    conventions = Conventions(
        KindMap(given["labels"], tuple(given["kinds"])),
        given.get("merge_within"),
        given.get("own_spans", False),
        given.get("resolution"),
        given.get("scale", given.get("cutoff")),
        given.get("zone"),
    )
    rule = Rule.of(header["rule"]) if header.get("rule") else None
    if pool := header["pool"]:
        normal = Normal(**_with_prefix("population", arrays))
        pool = Pool(**{**pool, "normal": normal, "columns": [Column(*c) for c in pool["columns"]]})
    if header["kind"] == "population":
        return options, pool, conventions, rule
    if prior := _with_prefix("prior", arrays):
        options = replace(options, population_prior=Prior(**prior))
    origin = None
    if rows := _with_prefix("rows", arrays):
        index = pd.RangeIndex(len(rows["leads"]))
        if "index" in rows:
            index = pa.ipc.open_stream(rows["index"].tobytes()).read_pandas().index
        origin = Origin(rows["event"], rows["leads"], index)
    return Record(
        options, *archive.unpacked(header, arrays, options.model), conventions,
        given["min_events"], origin, pool, given.get("bandwidth"), given.get("cutoff"), rule,
        given.get("separate"), tuple(given.get("warnings", ())),
    )  # fmt: skip
