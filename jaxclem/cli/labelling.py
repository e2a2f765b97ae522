"""`jaxclem label`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from jaxclem.cli.resources import connected
from jaxclem.data.reading.cells import write_cells
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import merged, read
from jaxclem.data.selection import Scope
from jaxclem.errors import InputError
from jaxclem.estimation.config import Config
from jaxclem.files import written_atomically
from jaxclem.fitting.labelling import (
    Labelled,
    configure_labelling,
    label_folder,
    label_reading,
    with_labels,
)
from jaxclem.fitting.partitions import parquet_folder
from jaxclem.results.population import result_of
from jaxclem.results.verdict import rule_findings, wrapped
from jaxclem.wording import counted, duration, printable

_PARQUET = (".parquet", ".pq")


def check_output(arguments: Namespace, by_parts: bool) -> None:
    if arguments.output is None:
        if by_parts:
            raise InputError("Workers write their own files. Give --output FOLDER too.")
        return
    output = Path(arguments.output).expanduser().resolve()
    given = (arguments.file, arguments.population, arguments.unobserved)
    for path in (Path(name).expanduser() for name in given if name):
        same = path.exists() and output.exists() and output.samefile(path)
        if same or (path.is_dir() and output.is_relative_to(path.resolve())):
            raise InputError(
                f"{arguments.output} is, or is within, an input. Choose another --output."
            )
    if not by_parts and output.suffix.lower() not in (".csv", *_PARQUET):
        raise InputError(f"--output is {arguments.output}. End it in .csv or .parquet.")
    if not by_parts and not output.parent.is_dir():
        raise InputError(
            f"There is no folder {output.parent}. Make it, or choose another --output."
        )


def _median(counts: pd.Series) -> float:
    totals = counts.sort_index().cumsum()
    return float(totals.index[totals.searchsorted(totals.iloc[-1] / 2)])


def summary_of(labelled: Labelled) -> str:
    rows, users, sizes, lengths = labelled.totals
    length = _median(lengths)
    return "\n".join(
        [
            f"{counted(rows, 'row')} of {counted(users, 'user')}: "
            f"{counted(int(sizes.sum()), 'episode')}.",
            f"The median episode holds {counted(int(_median(sizes)), 'event')}"
            + (f" and lasts {duration(length)}." if length > 1e-14 else "."),
            *wrapped(map(printable, rule_findings(labelled.rule) if labelled.rule else [])),
        ]
    )


def label(arguments: Namespace, asked: ReadOptions, scope: Scope) -> None:
    to_folder = arguments.output and not Path(arguments.output).suffix
    folder = parquet_folder(arguments.file) if arguments.scheduler or to_folder else None
    check_output(arguments, by_parts=folder is not None)
    output = arguments.output and Path(arguments.output).expanduser()
    config = Config(reading=replace(asked, keep_rows=True), scope=scope, progress=None)
    config = configure_labelling(config, result_of(arguments.population))
    with connected(arguments.scheduler) as client:
        config = replace(config, client=client)
        if folder:
            labelled = label_folder(folder, output, config)
        else:
            reading = read(arguments.file, config.reading, keep_strays=True)
            for line in (reading.origin["columns"], *merged(reading.notes)):
                print(printable(line), file=sys.stderr)
            labelled = label_reading(reading, config)
            _write(with_labels(reading.cells, labelled.columns), output)
    print(summary_of(labelled), file=sys.stderr)


def _write(table: pa.Table, output: Path | None) -> None:
    if output is None:
        write_cells(table, sys.stdout.buffer)
        return
    with written_atomically(output) as file:
        if output.suffix.lower() in _PARQUET:
            parquet.write_table(table, file)
        else:
            write_cells(table, file, marked=True)
