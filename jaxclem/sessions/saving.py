"""A rule as JSON: in a file of its own, or in the header of a saved fit. See docs/api.md."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxclem import __version__
from jaxclem.data.reading.kinds import KindMap
from jaxclem.data.reading.options import ReadOptions
from jaxclem.errors import InputError
from jaxclem.files import (
    FORMAT_VERSION,
    Header,
    Location,
    check_format,
    read_archive,
    saved_file,
    undamaged,
    written_atomically,
)
from jaxclem.sessions.boundaries import Conditions
from jaxclem.sessions.division import Rule, labels_of
from jaxclem.sessions.features import Term
from jaxclem.sessions.hazard import Curve
from jaxclem.sessions.rules import Cutoff, SavedCutoff, Timeout, TimeoutByUser
from jaxclem.sessions.scale import Scale
from jaxclem.sessions.teaching import Taught

_INHERITED = ("user", "time", "kind", "tz", "unit")
_TYPES: dict[str, Any] = {
    "timeout": Timeout,
    "timeout by user": TimeoutByUser,
    "cutoff": Cutoff,
    "taught": Taught,
    "cutoff of format 3": SavedCutoff,
}


class SavedRule(NamedTuple):
    rule: Rule
    options: Mapping[str, Any] = {}  # the `Sessionizer`'s own
    columns: Mapping[str, str] = {}  # that were read, by role
    usual_zone: str | None = None  # for times that have none
    written: Mapping[str, str] = {}  # how the times and the durations were

    def inherited_by(self, asked: ReadOptions) -> ReadOptions:
        """Return the reader's options, with the saved ones where none were given."""
        blank = [name for name in _INHERITED if getattr(asked, name) is None]
        saved: dict[str, Any] = {name: self.options.get(name) for name in blank}
        return replace(asked, **saved)


def _packed(rule: Any) -> Header:
    return {"type": next(k for k, cls in _TYPES.items() if type(rule) is cls), **rule._asdict()}


def _unpacked(saved: Header) -> Any:
    fields = {name: value for name, value in saved.items() if name != "type"}
    if "terms" in fields:
        fields["terms"] = [Term(*term) for term in fields["terms"]]
    return _TYPES[saved["type"]](**fields)


def packed_rule(rule: Rule) -> Header:
    scale = rule.scale and rule.scale._asdict()
    if scale and (curve := scale["curve"]):
        scale["curve"] = {name: values.tolist() for name, values in curve._asdict().items()}
    kinds = {"codes": dict(rule.kinds.codes), "shown": rule.kinds.shown}
    packed = {"gap": _packed(rule.gap), "given": rule.given, "kinds": kinds, "scale": scale}
    return {"conditions": rule.conditions.given, **packed} if rule.conditions.given else packed


def _unpacked_rule(saved: Header) -> Rule:
    if scale := saved["scale"]:
        curve = scale["curve"] and Curve(
            **{k: np.array(v, float) for k, v in scale["curve"].items()}
        )
        scale = Scale(**scale | {"curve": curve, "others": tuple(scale["others"])})
    kinds = KindMap(saved["kinds"]["codes"], tuple(saved["kinds"]["shown"]))
    return Rule(
        _unpacked(saved["gap"]),
        scale,
        saved["given"],
        kinds,
        Conditions.of(saved.get("conditions", {})),
    )


def _from_format_3(saved: Header, read: Header) -> Rule:
    scale: Header = {**saved["scale"], "others": tuple(saved["scale"]["others"])}
    slope = scale.pop("slope") * (not saved["model_decides"])
    kinds = KindMap(read["labels"], tuple(read["kinds"]))
    gap = SavedCutoff(scale["cutoff"], slope, read["resolution"])
    if lesson := saved["lesson"]:
        fields = {"days" if name == "cutoff" else name: value for name, value in lesson.items()}
        more = {"kinds": labels_of(kinds), "tick": read["resolution"], "own_ticks": True}
        gap = _unpacked({"type": "taught", **fields, **more})
    return Rule(gap, Scale(**scale), saved["given"], kinds)


def rule_in(header: Header) -> Rule | None:
    """Return the rule of a saved fit, of any format."""
    if not (saved := header.get("rule")):
        return None
    if header["format_version"] == 3:
        return _from_format_3(saved, header["input"])
    return _unpacked_rule(saved)


def save_rule(path: Location, saved: SavedRule) -> None:
    header = {
        "format": "jaxclem",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": "rule",
        "options": saved.options,
        "columns": saved.columns,
        "zone": saved.usual_zone,
        "written": saved.written,
        "rule": packed_rule(saved.rule),
    }
    with written_atomically(Path(path).expanduser()) as file:
        file.write(f"{_readable(header)}\n".encode())


def _readable(value: object, indent: str = "") -> str:
    """Return JSON with a line for each key, and each list on one line."""
    if not isinstance(value, Mapping) or not value:
        return json.dumps(value)
    inner = indent + "  "
    lines = (f"{inner}{json.dumps(key)}: {_readable(item, inner)}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def is_rule_file(path: Location) -> bool:
    with saved_file(path).open("rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def rule_alone(
    rule: Rule | None, memoryless: bool, merge_within: float | None, zone: str | None
) -> SavedRule | None:
    """Return a population's rule, if that gives its labels with no model fitted."""
    if rule is None or rule.model_decides or not memoryless or merge_within is not None:
        return None
    return SavedRule(rule, usual_zone=zone)


def saved_rule(population: object) -> SavedRule | None:
    """Return the rule in a `Sessionizer`, a `Population` or a file; None if a model must divide."""
    if hasattr(population, "_saved_rule"):
        return population._saved_rule()
    if not isinstance(population, str | os.PathLike):
        raise InputError(
            "population must be a fitted Sessionizer, a pooled cohort's .population, or a file "
            "that one was saved to."
        )
    path = saved_file(population)
    with undamaged(path):
        header = json.loads(path.read_bytes()) if is_rule_file(path) else read_archive(path)[0]
        check_format(header, path)
        if header["kind"] == "rule":
            rule = _unpacked_rule(header["rule"])
            return SavedRule(
                rule,
                header["options"],
                header["columns"],
                header["zone"],
                header.get("written", {}),
            )
        read = header["input"]
        memoryless = (header.get("pool") or {}).get("memoryless", False)
        return rule_alone(rule_in(header), memoryless, read.get("merge_within"), read.get("zone"))
