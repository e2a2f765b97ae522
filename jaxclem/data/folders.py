"""A folder of Parquet files that no single process holds, whatever its layout.

Each file is read once, and its rows are dealt into *partitions* that hold whole users. A `Shuffler`
moves them: through scratch files in one process, or from worker to worker on a cluster.
"""

import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.data.log import ONLY_USER
from jaxclem.data.reading.cells import common_schema, conformed, taken
from jaxclem.data.reading.columns import find_columns
from jaxclem.data.reading.formats import Footer, parquet_footer, read_parquet
from jaxclem.data.reading.gather import user_column
from jaxclem.data.reading.kinds import NO_KIND, KindMap, map_kinds, normal
from jaxclem.data.reading.looks import MISSING
from jaxclem.data.reading.marks import check_kinds_occur
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import Reading, read_tables, users_of_files
from jaxclem.data.reading.sources import folder_files
from jaxclem.data.reading.table import (
    HEAD_ROWS,
    Heads,
    Table,
    encoded,
    encoded_users,
    from_arrow,
    spread,
)
from jaxclem.errors import InputError

T = TypeVar("T")
PARTITION_ROWS = 1 << 20
_PARTITION_BYTES = 128 << 20  # as the files count them, which is less than they take in memory


class File(NamedTuple):
    name: str
    user: str | None  # whose events it holds, should it not say so itself
    footer: Footer


class Piece(NamedTuple):
    """Some of one file's rows."""

    name: str
    user: str | None
    cells: pa.Table
    rows: np.ndarray  # their numbers in the file

    @property
    def table(self) -> Table:
        return replace(from_arrow(self.name, "Parquet", self.cells), rows=self.rows)


class Shuffler(Protocol):
    def run(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Return the function of each item. An item may be a partition."""

    def shuffled(self, splits: Sequence[Callable[[], list[list]]], count: int) -> list[Any]:
        """Return so many partitions, each of which joins its list from every split."""


class OnDisk(NamedTuple):
    """A shuffle in this process."""

    scratch: Path

    def run(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return [function(_unpickled(item) if isinstance(item, Path) else item) for item in items]

    def shuffled(self, splits: Sequence[Callable[[], list[list]]], count: int) -> list[Path]:
        paths = [self.scratch / f"{number}.rows" for number in range(count)]
        for split in splits:
            for path, items in zip(paths, split(), strict=True):
                with path.open("ab") as file:
                    pickle.dump(items, file)
        return paths


def _unpickled(path: Path) -> list:
    items = []
    with path.open("rb") as file:
        while file.peek(1):
            items += pickle.load(file)
    return items


class Folder(NamedTuple):
    """What every task must agree on. It is sent with each, so it does not list the files."""

    path: Path
    schema: pa.Schema
    options: ReadOptions  # with the columns chosen
    roles: dict[str, int]

    @staticmethod
    def open(
        path: Path, options: ReadOptions, shuffler: Shuffler, notes: list[str]
    ) -> tuple["Folder", list[File]]:
        """Return the folder, and those of its files that have rows."""
        if options.anonymous:
            raise InputError(
                "An anonymous id's rows could lie in several partitions. Leave out --scheduler, "
                "and "
                "give any --output as one file."
            )
        path = path.resolve()
        users = users_of_files(folder_files(path, notes), options)
        names = list(users)
        some = [names[at : at + 256] for at in range(0, len(names), 256)]
        footers = [footer for own in shuffler.run(partial(_footers, path), some) for footer in own]
        schema = common_schema([(footer.schema, footer.nulls) for footer in footers])
        folder = Folder(path, schema, options, {})
        files = [
            File(*item, own) for item, own in zip(users.items(), footers, strict=True) if own.rows
        ]
        if not files:
            return folder, files
        heads = shuffler.run(folder._head, [files[at] for at in spread(len(files))])
        options = options.for_columns(schema.names)
        roles = find_columns(Heads([head.table for head in heads]), options)
        chosen = {"user", "time"} & roles.keys() - ({"time"} if "date" in roles else set())
        named: dict[str, Any] = {
            role: getattr(options, role) or schema.names[roles[role]] for role in chosen
        }
        return folder._replace(options=replace(options, **named), roles=roles), files

    def piece(self, file: File) -> Piece:
        cells = conformed(read_parquet(file.name, self.path / file.name), self.schema)
        return Piece(file.name, file.user, cells, np.arange(len(cells)) + 1)

    def _head(self, file: File) -> Piece:
        return _some(self.piece(file), np.arange(min(file.footer.rows, HEAD_ROWS)))

    def read(self, pieces: Sequence[Piece], keep_strays: bool) -> Reading:
        pieces = pieces or [Piece(self.path.name, None, self.schema.empty_table(), np.empty(0))]
        return read_tables([(p.table, p.user) for p in pieces], self.options, [], keep_strays)

    def kind_counts(self, piece: Piece) -> Counter[str]:
        counts = Counter[str]()
        if "kind" in self.roles:
            labels, codes = encoded(piece.table.columns[self.roles["kind"]])
            for label, count in zip(labels, np.bincount(codes).tolist(), strict=False):
                missing = normal(label) in MISSING
                counts[NO_KIND if missing else label] += count * (
                    self.options.every_row or not missing
                )
        return +counts

    def with_kinds(self, counts: Counter[str], notes: list[str]) -> tuple["Folder", KindMap]:
        """Return the folder with its kinds numbered, which no partition could do by itself."""
        if not counts:
            return self, KindMap()
        column = self.schema.names[self.roles["kind"]]
        check_kinds_occur(counts, self.options)
        kinds = map_kinds(counts, column, self.options, self.path.name, notes)
        return self._replace(
            options=replace(self.options, original=kinds, kinds_must_occur=False)
        ), kinds

    def shuffled(
        self,
        files: Sequence[File],
        shuffler: Shuffler,
        count: int,
        place: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> tuple[list[Any], Counter[str]]:
        """Return so many partitions, and the number of rows of each kind.

        `place` gives the partition of each of some users. By default a hash of the name does.
        """
        load = np.cumsum([_load(file) for file in files])
        groups = np.split(np.arange(len(files)), np.flatnonzero(np.diff(load // 1)) + 1)
        splits = [partial(self._split, [files[at] for at in own], count, place) for own in groups]
        *partitions, kinds = shuffler.shuffled(splits, count + 1)
        return partitions, shuffler.run(_total, [kinds])[0]

    def _split(self, files: list[File], count: int, place: Callable | None) -> list[list]:
        partitions: list[list] = [[] for _ in range(count + 1)]  # the last is for the kinds
        for piece in map(self.piece, files):
            partitions[-1].append(self.kind_counts(piece))
            names, codes = [piece.user or ONLY_USER], np.zeros(len(piece.rows), int)
            if "user" in self.roles:
                names, codes = encoded_users(
                    user_column(piece.table, self.roles["user"], self.options)
                )
            users = np.array(names, object)
            target = (place(users) if place else pd.util.hash_array(users) % count).astype(int)[
                codes
            ]
            if not place:  # rows without a user may be most of a log, and can go anywhere
                nobody = np.flatnonzero((users == "")[codes])
                target[nobody] = nobody % count
            order = np.argsort(target, kind="stable")
            for at, rows in enumerate(np.split(order, np.cumsum(np.bincount(target)))):
                if rows.size:
                    partitions[at].append(_some(piece, rows))
        return partitions


def partitions_for(files: Sequence[File]) -> int:
    return max(int(np.ceil(sum(map(_load, files)))), 1)


def _load(file: File) -> float:
    """Return the share of a partition that the file would fill."""
    return max(file.footer.rows / PARTITION_ROWS, file.footer.size / _PARTITION_BYTES)


def _footers(folder: Path, names: list[str]) -> list[Footer]:
    return [parquet_footer(name, folder / name) for name in names]


def _total(counts: list[Counter[str]]) -> Counter[str]:
    return sum(counts, Counter[str]())


def _some(piece: Piece, rows: np.ndarray) -> Piece:
    if len(rows) == len(piece.rows):
        return piece
    columns = [taken(column, rows) for column in piece.cells.columns]
    return piece._replace(
        cells=pa.Table.from_arrays(columns, schema=piece.cells.schema), rows=piece.rows[rows]
    )
