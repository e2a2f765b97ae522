"""`jaxclem label`."""

import os
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxclem.api.folders import label_folder
from jaxclem.api.labelling import labels_of, needs_model
from jaxclem.cli.resources import choose_cache, connected
from jaxclem.data.folders import Shuffler
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import merged
from jaxclem.data.reading.sources import parquet_folder
from jaxclem.data.writing import PARQUET_ENDINGS, write_cells, write_table
from jaxclem.errors import InputError
from jaxclem.sessions.sessionizer import Sessionizer
from jaxclem.wording import printable


def check_output(arguments: Namespace, by_parts: bool) -> None:
    given = (
        arguments.file,
        arguments.population,
        arguments.unobserved,
        arguments.previous,
        vars(arguments).get("timeout_file"),
    )
    inputs = [Path(name).expanduser() for name in given if name]
    written = {
        "--output": arguments.output,
        "--save": arguments.save,
        "--episodes": arguments.episodes,
    }
    for flag, name in written.items():
        if not name:
            continue
        target = Path(name).expanduser().resolve()
        for path in inputs:
            same = target.samefile(path) if path.exists() and target.exists() else target == path
            if same or (path.is_dir() and target.is_relative_to(path.resolve())):
                raise InputError(
                    f"{name} is, or is within, an input or another output. Choose another {flag}."
                )
        if not (by_parts and flag == "--output") and not target.parent.is_dir():
            raise InputError(
                f"There is no folder {target.parent}. Make it, or choose another {flag}."
            )
        inputs.append(target)
    if by_parts and arguments.output is None:
        raise InputError("Workers write their own files. Give --output FOLDER too.")
    if by_parts and arguments.episodes:
        raise InputError("--episodes needs all the rows in one process. Give --output as one file.")
    if (arguments.first or arguments.last) and not arguments.episodes:
        raise InputError("--first and --last add columns to a table. Give --episodes FILE too.")
    for flag in ("--episodes",) if by_parts else ("--output", "--episodes"):
        if written[flag] and Path(written[flag]).suffix.lower() not in (".csv", *PARQUET_ENDINGS):
            raise InputError(f"{flag} is {written[flag]}. End it in .csv or .parquet.")


def label(arguments: Namespace, asked: ReadOptions) -> None:
    output = arguments.output and Path(arguments.output).expanduser()
    to_folder = output and (
        arguments.output.endswith(("/", os.sep)) or output.is_dir() or not output.suffix
    )
    folder = parquet_folder(arguments.file) if arguments.scheduler or to_folder else None
    if to_folder and not folder:
        raise InputError(
            f"--output is {arguments.output}. End it in .csv or .parquet; only a folder of Parquet "
            "files is written as a folder."
        )
    check_output(arguments, by_parts=folder is not None)
    options = {name: getattr(arguments, name) for name in Sessionizer().get_params()}
    sessionizer = Sessionizer(**options).set_params(evidence=asked.evidence or None)
    firsts, lasts = arguments.first or [], arguments.last or []
    asked = replace(asked, keep_rows=True, shown=[*firsts, *lasts])
    if needs_model(arguments.population):
        if arguments.save or arguments.episodes:
            raise InputError(
                "This population divides by its model. Leave out --save and --episodes."
            )
        choose_cache(arguments)
    if folder:
        with connected(arguments.scheduler) as client:
            notes, summary = label_folder(
                folder, output, sessionizer, asked, _on(client) if client else None
            )
    else:
        reading, labels, summary = labels_of(arguments.file, sessionizer, asked)
        notes = [reading.origin["columns"], *reading.notes]
        assert reading.cells is not None
        table = reading.cells.with_columns(labels.columns)
        if output:
            write_table(table, output, arguments.verbatim)
        else:
            write_cells(table, sys.stdout.buffer, verbatim=arguments.verbatim)
        if arguments.episodes:
            episodes = sessionizer._table(reading, labels, firsts, lasts)
            write_table(episodes, Path(arguments.episodes), arguments.verbatim)
    if arguments.save:
        sessionizer.save(arguments.save)
    if not arguments.quiet:
        print(*map(printable, merged(notes)), summary, sep="\n", file=sys.stderr)


def _on(client: Any) -> Shuffler:
    from jaxclem.engine.cluster import OnCluster

    return OnCluster(client)
