"""Finished work on disk, so that an interrupted run can resume."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxclem.batching import archive
from jaxclem.errors import InputError
from jaxclem.events.histories import PER_EVENT
from jaxclem.events.subjects import Subjects
from jaxclem.files import MANIFEST, Location, written_atomically
from jaxclem.model.spec import Model

MANIFEST_VERSION = 2
_REMEDY = "Choose another --out."


def digest(pieces: Iterable[Any]) -> str:
    """Of arrays, and of the text of anything else."""
    total = hashlib.sha256()
    for piece in pieces:
        data = piece.tobytes() if hasattr(piece, "tobytes") else repr(piece).encode()
        total.update(hashlib.sha256(data).digest())
    return total.hexdigest()


def data_digest(subjects: Subjects) -> str:
    arrays = [getattr(subjects.histories, name) for name in (*PER_EVENT, "counts", "resolution")]
    return digest([*arrays, *subjects.histories.spans, subjects.users, subjects.periods])


class Checkpoints:
    """The folder `parts` under `out`. With no `out`, nothing is kept.

    `events` has each user's number of events, by which a folder of version 1 is recognised.
    """

    def __init__(
        self,
        out: Location | None = None,
        data: str = "",
        options: Mapping[str, Any] | None = None,
        events: Mapping[str, int] | None = None,
    ) -> None:
        self.folder = None if out is None else (Path(out) / MANIFEST).parent
        if self.folder is None:
            return
        text = json.dumps(
            {"format_version": MANIFEST_VERSION, "data": data, "options": options}, indent=1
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
        if self._version_found(path, json.loads(text), events or {}) < MANIFEST_VERSION:
            with written_atomically(path) as file:
                file.write(text.encode())

    @staticmethod
    def _version_found(path: Path, wanted: dict[str, Any], events: Mapping[str, int]) -> int:
        try:
            found = json.loads(path.read_bytes())
            version, options = found["format_version"], found["options"]
            same_data = found["data"] == wanted["data"] and version == MANIFEST_VERSION
            if version == 1:
                model = json.loads(json.dumps(Model().settings())) | options["model"]
                options |= {"model": model, "laws": wanted["options"].get("laws")}
                same_data = all(_within(part, events) for part in path.parent.glob("*.npz"))
            changed = [
                name for name, value in wanted["options"].items() if options.get(name) != value
            ]
        except archive.DAMAGE:
            raise InputError(
                f"{path} is missing or damaged, so the run cannot resume. {_REMEDY}"
            ) from None
        if changed or not same_data:
            what = (
                f"other options ({', '.join(changed)})"
                if changed
                else "other data, or another span, zone or period"
            )
            raise InputError(f"{path.parent.parent} holds results from {what}. {_REMEDY}")
        return version

    def load(self, name: str, key: str) -> tuple[archive.Header, archive.Arrays] | None:
        """None if the work has to be done: its file is missing, damaged, or of other work."""
        if self.folder is None:
            return None
        try:
            header, arrays = archive.read(self.folder / f"{name}.npz")
            return (header, arrays) if header["key"] == key else None
        except archive.DAMAGE:
            return None

    def save(self, name: str, key: str, header: archive.Header, arrays: archive.Arrays) -> None:
        if self.folder is not None:
            archive.write(self.folder / f"{name}.npz", {**header, "key": key}, arrays)


def _within(part: Path, events: Mapping[str, int]) -> bool:
    """Version 1 kept a digest that cannot be made again, so its parts' sizes must do."""
    header, arrays = archive.read(part)
    rows = zip(header["users"], header["periods"], arrays["n_events"], strict=True)
    return all(
        user in events and (count <= events[user] if period else count == events[user])
        for user, period, count in rows
    )
