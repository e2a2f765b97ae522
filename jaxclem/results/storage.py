"""Saved results. docs/api.md describes the format. A change needs a version and a migration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem import __version__
from jaxclem.data.reading.arrays import Conventions
from jaxclem.data.reading.kinds import KindMap, shown_of_two
from jaxclem.errors import InputError, warn
from jaxclem.estimation.estimates import OBSERVED
from jaxclem.files import (
    FORMAT_VERSION,
    Arrays,
    Header,
    Location,
    check_format,
    read_archive,
    saved_file,
    undamaged,
    write_archive,
)
from jaxclem.fitting import archive
from jaxclem.fitting.result import Origin, Result
from jaxclem.model.layout import Prior
from jaxclem.model.spec import REGISTRIES
from jaxclem.sessions.saving import packed_rule, rule_in


class Saved(NamedTuple):
    kind: str  # "fit", "cohort" or "population"
    result: Result
    columns: dict[str, np.ndarray]  # that were added to a cohort's table; or a population's effects


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}_{name}": values for name, values in arrays.items() if values is not None}


def _with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {
        n.removeprefix(f"{prefix}_"): a for n, a in arrays.items() if n.startswith(f"{prefix}_")
    }


def save(path: Location, kind: str, result: Result, columns: Arrays) -> None:
    conventions = result.conventions
    header: Header = {
        "format": "jaxclem",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": kind,
        "options": archive.packed_config(result.config),
        "laws": result.model.own_laws,
        "parameters": result.model.layout.names,
        "input": {
            "labels": dict(conventions.kind_map.codes),
            "kinds": conventions.kind_map.shown,
            "merge_within": conventions.merge_within,
            "own_spans": conventions.follow_data,
            "resolution": conventions.resolution,
            "scale": conventions.cutoff,
            "zone": conventions.zone,
        },
        "rule": result.rule and packed_rule(result.rule),
        "pool": None,
    }
    arrays = _prefixed("extra", columns)
    if result.population:
        header["pool"], population = archive.packed_population(result.population)
        arrays |= _prefixed("population", population)
    if kind != "population":
        _add_histories(header, arrays, result)
    write_archive(path, header, arrays)


def _add_histories(header: Header, arrays: Arrays, result: Result) -> None:
    header["input"] |= {
        "min_events": result.config.min_events,
        "bandwidth": result.bandwidth,
        "cutoff": result.cutoff,
        "separate": result.separate,
        "warnings": result.warnings,
    }
    if prior := result.population_prior:
        arrays |= _prefixed("prior", archive.by_key(prior, archive.PRIOR))
    if origin := result.origin:
        arrays |= _prefixed("rows", {"event": origin.event_of_row, "leads": origin.leads})
        if not origin.labels.identical(pd.RangeIndex(len(origin.leads))):
            arrays["rows_index"] = _frame_bytes(pd.DataFrame(index=origin.labels))
    if result.covariates is not None:
        arrays["covariates"] = _frame_bytes(result.covariates.rename(columns=str))
    more_header, more_arrays = archive.packed(result.subjects, result.estimates)
    header |= more_header
    arrays |= more_arrays


def _frame_bytes(frame: pd.DataFrame) -> np.ndarray:
    try:
        table = pa.Table.from_pandas(frame)
    except pa.ArrowException:  # labels or values of mixed types
        mixed = frame.infer_objects().select_dtypes(object, exclude="string")
        frame = frame.assign(**mixed.map(str, na_action="ignore"))
        table = pa.Table.from_pandas(frame.set_axis(frame.index.map(str)))
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _frame_in(data: np.ndarray) -> pd.DataFrame:
    return pa.ipc.open_stream(data.tobytes()).read_pandas()


def _from_version_1(header: Header, arrays: Arrays) -> None:
    """It had one resolution, no population, and none of the observed quantities."""
    count = len(arrays["counts"])
    given = header["input"]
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
    path = saved_file(path)
    with undamaged(path):
        header, arrays = read_archive(path)
        check_format(header, path)
        _check_laws(header, path)
        if header["format_version"] == 1:
            _from_version_1(header, arrays)
        return Saved(header["kind"], _result(header, arrays, path), _with_prefix("extra", arrays))


def _check_laws(header: Header, path: Location) -> None:
    for family, known in REGISTRIES.items():
        if (law := header["options"]["model"].get(family, "exponential")) not in known:
            raise InputError(
                f"{path} uses the {family[:-1]} law {law!r}. Define or import its class, then load."
            )


def _result(header: Header, arrays: Arrays, path: Location) -> Result:
    config = archive.unpacked_config(header["options"])
    if header["parameters"] != config.model.layout.names:
        raise ValueError("its parts do not agree")
    if not header["laws"].items() <= config.model.own_laws.items():
        warn(f"{path} was fitted with another definition of its law. Restore that one, or refit.")
    rule = rule_in(header)
    population = None
    if header["pool"]:
        population = archive.unpacked_population(header["pool"], _with_prefix("population", arrays))
    given = header["input"]
    conventions = Conventions(
        kind_map=KindMap(given["labels"], tuple(given["kinds"])),
        merge_within=given.get("merge_within"),
        follow_data=given.get("own_spans", False),
        resolution=given.get("resolution"),
        cutoff=given.get("scale", given.get("cutoff")),
        zone=given.get("zone"),
    )
    if header["kind"] == "population":
        return Result.without_histories(config, conventions, population, rule)

    prior = _with_prefix("prior", arrays)
    origin = None
    if rows := _with_prefix("rows", arrays):
        index = pd.RangeIndex(len(rows["leads"]))
        if "index" in rows:
            index = _frame_in(rows["index"]).index
        origin = Origin(rows["event"], rows["leads"], index)
    subjects, estimates = archive.unpacked(header, arrays, config.model)
    return Result(
        config=replace(config, min_events=given["min_events"]),
        subjects=subjects,
        estimates=estimates,
        conventions=conventions,
        population=population,
        population_prior=Prior(**archive.by_field(prior, archive.PRIOR)) if prior else None,
        rule=rule,
        origin=origin,
        bandwidth=given.get("bandwidth"),
        cutoff=given.get("cutoff"),
        separate=given.get("separate"),
        covariates=_frame_in(arrays["covariates"]) if "covariates" in arrays else None,
        warnings=tuple(given.get("warnings", ())),
    )
