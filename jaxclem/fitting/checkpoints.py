"""Finished work on disk, so that an interrupted run can resume."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxclem import __version__
from jaxclem.data.histories import PER_EVENT, Subjects
from jaxclem.errors import InputError
from jaxclem.files import (
    DAMAGE,
    MANIFEST,
    Arrays,
    Header,
    Location,
    read_archive,
    write_archive,
    written_atomically,
)
from jaxclem.fitting import archive
from jaxclem.fitting.dataset import Prepared
from jaxclem.model.spec import Model
from jaxclem.wording import duration

MANIFEST_VERSION = 3
_OTHER_DATA = "other data: other events, known episodes, span, zone or period"
_REMEDY = "Choose another --out."


def digest(pieces: Iterable[object]) -> str:
    """Of arrays, and of the text of anything else."""
    total = hashlib.sha256()
    for piece in pieces:
        data = piece.tobytes() if hasattr(piece, "tobytes") else repr(piece).encode()
        total.update(hashlib.sha256(data).digest())
    return total.hexdigest()


def identity_of(subjects: Subjects) -> tuple[str, dict[str, int]]:
    """A digest of the histories, and each user's number of events."""
    histories = subjects.histories
    arrays = [
        getattr(histories, name) for name in (*PER_EVENT, "counts", "resolution", "probability")
    ]
    events = pd.Series(subjects.n_events).groupby(subjects.users).sum().to_dict()
    return digest([*arrays, *histories.spans, subjects.users, subjects.periods]), events


def open_checkpoints(prepared: Prepared) -> "Checkpoints":
    config = prepared.config
    if config.out is None:
        return Checkpoints()
    data, events = prepared.identity()
    options = archive.packed_config(config) | {
        "min_events": config.min_events,
        "laws": config.model.own_laws,
        "covariates": None if config.covariates is None else digest([config.covariates.to_csv()]),
        "population": prepared.population and digest([*prepared.population, prepared.rule]),
        "pool": config.pool or None,
        "cutoff": config.scope.cutoff_days,
        "timeout": config.wishes.exact and config.wishes.exact.days,
        "rules": digest([config.wishes.exact, config.wishes.conditions])
        if config.wishes.need_rule
        else None,
    }
    return Checkpoints(config.out, data, options, events)


class Checkpoints:
    """The folder `parts` under `out`. With no `out`, nothing is kept.

    `events` has each user's number of events, by which another release's folder is recognised.
    Its parts are then fitted again.
    """

    def __init__(
        self,
        out: Location | None = None,
        data: str = "",
        options: Mapping[str, Any] | None = None,
        events: Mapping[str, int] | None = None,
    ) -> None:
        self.folder = None if out is None else (Path(out).expanduser() / MANIFEST).parent
        if self.folder is None:
            return
        text = json.dumps(
            {
                "format_version": MANIFEST_VERSION,
                "data": data,
                "options": options,
                "by": __version__,
            },
            indent=1,
        )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot use {out} for results: {error.strerror}. {_REMEDY}") from None
        path = self.folder / "manifest.json"
        if path.exists() or not any(self.folder.glob("*.npz")):
            # Of two runs that start together, one writes this and the other finds it.
            with written_atomically(path, exclusive=True) as file:
                file.write(text.encode())
        if self._checked_writer(path, json.loads(text), events or {}) != __version__:
            with written_atomically(path) as file:
                file.write(text.encode())

    @staticmethod
    def _checked_writer(
        path: Path, wanted: dict[str, Any], events: Mapping[str, int]
    ) -> str | None:
        """The release that wrote the folder, if it holds the same work."""
        try:
            manifest = json.loads(path.read_bytes())
            writer = manifest.get("by")
            options = manifest["options"]
            asked = wanted["options"]
            same_data = manifest["data"] == wanted["data"]
            if writer != __version__:  # its digest, and what "auto" came to, may differ from ours
                model = json.loads(json.dumps(Model().settings())) | options["model"]
                if model["steady"]:
                    model |= {name: asked["model"][name] for name in ("hazard", "gaps", "waits")}
                options = asked | {k: v for k, v in options.items() if k != "population"}
                options["model"] = model
                same_data = all(_within(part, events) for part in path.parent.glob("[0-9]*.npz"))
            changes = _changes(options, asked)
        except DAMAGE:
            raise InputError(
                f"{path} is missing or damaged, so the run cannot resume. {_REMEDY}"
            ) from None
        if changes or not same_data:
            what = f"other options ({'; '.join(changes)})" if changes else _OTHER_DATA
            raise InputError(f"{path.parent.parent} holds results from {what}. {_REMEDY}")
        return writer

    def load(self, name: str, key: str) -> tuple[Header, Arrays] | None:
        """None if the work has to be done: its file is missing, damaged, or of other work."""
        if self.folder is None:
            return None
        try:
            header, arrays = read_archive(self.folder / f"{name}.npz")
            return (header, arrays) if header["key"] == key else None
        except DAMAGE:
            return None

    def save(self, name: str, key: str, header: Header, arrays: Arrays) -> None:
        if self.folder is not None:
            write_archive(self.folder / f"{name}.npz", {**header, "key": key}, arrays)


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], within: str = "") -> list[str]:
    changes = []
    for name, value in new.items():
        if (before := old.get(name)) == value:
            continue
        if name == "model":
            changes += _changes(before or {}, value, "the model's ")
        elif name in ("covariates", "population", "laws", "rules"):  # these are digests
            changes.append(name)
        else:
            shown = (
                duration(v) if name in ("cutoff", "timeout") and v else v for v in (before, value)
            )
            changes.append("{}{} was {}, and is now {}".format(within, name, *shown))
    return changes


def _within(part: Path, events: Mapping[str, int]) -> bool:
    """Another release's digest cannot be made again, so its parts' sizes must do."""
    header, arrays = read_archive(part)
    rows = zip(header["users"], header["periods"], arrays["n_events"], strict=True)
    return all(
        user in events and (count <= events[user] if period else count == events[user])
        for user, period, count in rows
    )
