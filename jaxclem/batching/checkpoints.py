"""Finished batches on disk, so that an interrupted run can resume."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxclem.errors import InputError
from jaxclem.events.histories import Histories
from jaxclem.results.record import Record
from jaxclem.results.storage import load_record, save_record, written_atomically

MANIFEST_VERSION = 1


def digest(pieces: Iterable[Any]) -> str:
    """Of arrays and bytes, and of the text of anything else."""
    total = hashlib.sha256()
    for piece in pieces:
        data = (
            piece
            if isinstance(piece, bytes)
            else piece.tobytes()
            if hasattr(piece, "tobytes")
            else repr(piece).encode()
        )
        total.update(hashlib.sha256(data).digest())
    return total.hexdigest()


def data_digest(histories: Histories, *labels: Any) -> str:
    arrays = (histories.time, histories.kind, histories.pinned, histories.counts)
    return digest([*arrays, histories.resolution, *histories.spans, *labels])


class Checkpoints:
    """The folder `parts` under `out`. With no `out`, nothing is kept."""

    def __init__(self, out: Any, data: str, options: dict[str, Any]) -> None:
        self.folder = None if out is None else Path(out) / "parts"
        if self.folder is None:
            return
        manifest = json.loads(
            json.dumps({"format_version": MANIFEST_VERSION, "data": data, "options": options})
        )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {out} for results: {error.strerror}. Choose another folder."
            ) from None
        path = self.folder / "manifest.json"
        if path.exists() or any(self.folder.glob("*.npz")):
            self._refuse_other_run(path, manifest)
        else:
            with written_atomically(path) as file:
                file.write(json.dumps(manifest, indent=1).encode())

    @staticmethod
    def _refuse_other_run(path: Path, wanted: dict[str, Any]) -> None:
        remedy = "Choose another --out, or delete that folder to start afresh."
        try:
            found = json.loads(path.read_bytes())
            changed = [
                name
                for name, value in wanted["options"].items()
                if found["options"].get(name) != value
            ]
            other_data = (
                found["data"] != wanted["data"] or found["format_version"] != MANIFEST_VERSION
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path} is missing or damaged, so the run cannot resume. {remedy}"
            ) from None
        if changed or other_data:
            what = (
                f"other options ({', '.join(changed)})"
                if changed
                else "other data, or another span, zone or period"
            )
            raise InputError(f"{path.parent.parent} holds results from {what}. {remedy}")

    def load(
        self, batch: int, users: list[str], periods: list[str | None] | None = None
    ) -> Record | None:
        """None if the batch has to be fitted: it is missing, damaged, or of other histories."""
        if self.folder is None or not (path := self.folder / f"{batch:06d}.npz").exists():
            return None
        try:
            record = load_record(path)[1]
        except InputError:
            return None
        if periods is None:
            return record if list(dict.fromkeys(record.users)) == users else None
        return record if (record.users, record.periods) == (users, periods) else None

    def save(self, batch: int, record: Record) -> None:
        if self.folder is not None:
            save_record(self.folder / f"{batch:06d}.npz", "cohort", record.without_events(), {})
