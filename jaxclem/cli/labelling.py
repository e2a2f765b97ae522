"""`jaxclem label`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from jaxclem.api.labelling import labels_of, needs_model
from jaxclem.cli.resources import choose_cache, connected
from jaxclem.data.reading.cells import write_cells
from jaxclem.data.reading.frames import with_labels
from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.read import merged
from jaxclem.data.reading.sources import parquet_folder
from jaxclem.errors import InputError
from jaxclem.files import written_atomically
from jaxclem.sessions.sessionizer import Sessionizer
from jaxclem.wording import printable

_PARQUET = (".parquet", ".pq")


def check_output(arguments: Namespace, by_parts: bool) -> None:
    given = (arguments.file, arguments.population, arguments.unobserved)
    inputs = [Path(name).expanduser() for name in given if name]
    written = {"--output": arguments.output, "--save": arguments.save}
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
    if arguments.output is None:
        if by_parts:
            raise InputError("Workers write their own files. Give --output FOLDER too.")
        return
    output = Path(arguments.output)
    if not by_parts and output.suffix.lower() not in (".csv", *_PARQUET):
        raise InputError(f"--output is {arguments.output}. End it in .csv or .parquet.")


def label(arguments: Namespace, asked: ReadOptions) -> None:
    to_folder = arguments.output and not Path(arguments.output).suffix
    folder = parquet_folder(arguments.file) if arguments.scheduler or to_folder else None
    check_output(arguments, by_parts=folder is not None)
    output = arguments.output and Path(arguments.output).expanduser()
    options = {name: getattr(arguments, name) for name in Sessionizer().get_params()}
    sessionizer = Sessionizer(**options).set_params(evidence=asked.evidence or None)
    asked = replace(asked, keep_rows=True)
    if needs_model(arguments.population):
        if arguments.save:
            raise InputError("This population divides by its model, so it has no rule to --save.")
        choose_cache(arguments)
    if folder:
        summary = _label_folder(folder, output, sessionizer, asked, arguments.scheduler)
    else:
        reading, labels, summary = labels_of(arguments.file, sessionizer, asked)
        summary = "\n".join(
            [*map(printable, (reading.origin["columns"], *merged(reading.notes))), summary]
        )
        _write(with_labels(reading.cells, labels.columns), output)
    if arguments.save:
        sessionizer.save(arguments.save)
    if not arguments.quiet:
        print(summary, file=sys.stderr)


def _label_folder(
    folder: Path, output: Path, sessionizer: Sessionizer, base: ReadOptions, scheduler: str | None
) -> str:
    from jaxclem.estimation.config import Config
    from jaxclem.fitting.labelling import configure_labelling, label_folder
    from jaxclem.results.population import earlier_of

    earlier = earlier_of(sessionizer.population)
    asked = sessionizer._asked(base)
    scope = sessionizer._scope(asked)
    config = Config(reading=asked, scope=scope, wishes=sessionizer._wishes, progress=None)
    config = configure_labelling(config, earlier)
    with connected(scheduler) as client:
        totals, rule = label_folder(folder, output, replace(config, client=client), earlier)
    sessionizer._keep(rule, config.reading, config.scope, {}, totals)
    return sessionizer.summary()


def _write(table: pa.Table, output: Path | None) -> None:
    if output is None:
        write_cells(table, sys.stdout.buffer)
        return
    with written_atomically(output) as file:
        if output.suffix.lower() in _PARQUET:
            parquet.write_table(table, file)
        else:
            write_cells(table, file, marked=True)
