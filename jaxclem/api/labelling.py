"""`label`: the caller's rows, each with its episode."""

from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxclem.api.preparing import Prepared, prepare_folder, prepare_log
from jaxclem.api.run import Run
from jaxclem.api.running import fit_prepared, sample_rule, takes_memoryless_path
from jaxclem.arguments import Duration, Events, Frame, ZoneByUser
from jaxclem.data.reading.cells import typed_frame
from jaxclem.data.reading.options import MOST_KINDS, ReadOptions
from jaxclem.data.reading.read import Reading, is_file, read
from jaxclem.data.reading.users import read_outages
from jaxclem.data.selection import Scope
from jaxclem.engine.batches import Runner
from jaxclem.errors import InputError, warn
from jaxclem.estimation.config import Options
from jaxclem.estimation.population import Normal
from jaxclem.files import Location
from jaxclem.fitting import labelling as labels
from jaxclem.fitting.dividing import learn_population
from jaxclem.fitting.labelling import Totals
from jaxclem.model.spec import Model
from jaxclem.results.labels import divided_events
from jaxclem.results.population import Population, population_from
from jaxclem.sessions.rule import Rule

_PART = "labelled-{:06d}.parquet"


class Labelled(NamedTuple):
    columns: dict[str, pa.Array]  # none for a folder, whose workers wrote them
    totals: Totals
    rule: Rule | None


def label(
    events: Events,
    *,
    user: str | None = None,
    time: str | None = None,
    kind: str | None = None,
    tz: ZoneByUser | None = None,
    cutoff: Duration | None = None,
    episode: str | None = None,
    evidence: str | Sequence[str] | None = None,
    population: Population | Location | None = None,
    unobserved: Frame | Location | None = None,
    unit: str | None = None,
    max_kinds: int = MOST_KINDS,
) -> Any:
    """Divide a log into sessions: the same rows, with `episode_id` and `start_probability`.

    The division is that of `fit_many` with `Model.robust()`. An id depends only on the user and the
    episode's first moment, so it stays the same when the log grows.

    Args:
        events: a pandas, Polars or Arrow frame, which comes back as the same kind of frame; or
            anything else that `read_events` reads, which comes back as a pandas frame.
        user, time, kind: the columns, if their names are not usual ones; "none" ignores one.
        tz: the zone of the users' clocks, and of times written without one.
        cutoff: roughly, the longest gap within an episode, such as "30min". It picks among the
            scales that the gaps show. By default the clearest is taken.
        episode: a column of known episodes, blank where unknown. They are kept, and teach the rest.
        evidence: further columns that may mark a start, numbers or categories, to learn from.
        population: what an earlier fit learnt, or the file that it was saved to.
        unobserved: a frame of `start`, `end` and perhaps `user`: when nothing could be recorded.
        unit: what plain numbers count: "days", "h", "min", "s", "ms", "us" or "ns".
        max_kinds: past so many, the rarest kinds are joined as one.
    """
    events = events.collect() if hasattr(events, "collect") else events
    asked = ReadOptions(
        user=user,
        time=time,
        kind=kind,
        unit=unit,
        episode=episode,
        evidence=evidence,
        max_kinds=max_kinds,
        tz=tz,
        keep_rows=is_file(events),
        every_row=True,
    )
    run = Run(population=population_from(population))
    options = robust_options(run)
    reading = read(events, run.reading(asked, options.model), keep_strays=True)
    scope = Scope(tz, cutoff=cutoff, unobserved=read_outages(unobserved), judge_strays=False)
    columns = label_reading(reading, scope, options, run).columns
    return _with_columns(events if reading.cells is None else typed_frame(reading), columns)


def robust_options(run: Run) -> Options:
    return run.options(Options(Model.robust()), model_given=False)


def _with_columns(events: Any, columns: dict[str, pa.Array]) -> Any:
    events = pd.DataFrame(events) if isinstance(events, dict) else events
    library = type(events).__module__.partition(".")[0]
    if not (isinstance(events, pd.DataFrame | pa.RecordBatch) or library == "polars"):
        events = pa.table(events)
    names = list(events.column_names if hasattr(events, "column_names") else events.columns)
    renamed = {a: b for a, b in zip(names, labels.kept_names(names), strict=True) if a != b}
    if renamed:
        warn(f"The input has {' and '.join(renamed)}, now named {' and '.join(renamed.values())}.")
    if isinstance(events, pd.DataFrame):
        values = {name: column.to_pandas().array for name, column in columns.items()}
        return events.rename(columns=renamed).assign(**values)
    if library == "polars":
        import polars

        return events.rename(renamed).hstack(polars.DataFrame(pa.table(columns)))
    return labels.with_labels(events, columns)


def _rule_and_population(
    prepared: Prepared, run: Run, runner: Runner
) -> tuple[Rule, Normal | None]:
    """A population is fitted only if the model decides the starts."""
    if (sampled := sample_rule(prepared, run, runner)) is None:
        raise InputError("No event lies within the span. Widen start and end.")
    if run.population:
        return sampled.rule, run.population._pool.normal
    if not sampled.rule.model_decides or sampled.sample is None:
        return sampled.rule, None
    pool, _ = learn_population(sampled.sample, prepared.options, sampled.rule, errors=False)
    return sampled.rule, pool.normal


def label_reading(reading: Reading, scope: Scope, options: Options, run: Run) -> Labelled:
    prepared = prepare_log(reading, scope, options, run)
    selection, rule = prepared.selection, None
    assert selection is not None
    if takes_memoryless_path(prepared.options, run):
        runner = Runner(prepared.batches, run.client, run.progress)
        rule, normal = _rule_and_population(prepared, run, runner)
        work = dict.fromkeys(range(len(runner.batches)), (prepared.options, rule, normal))
        parts = dict(runner.map(labels.batch_probabilities, work, "labelling"))
        chance = np.concatenate([parts[at] for at in sorted(parts)])
        starts = rule.starts(chance)
    else:  # the population of another model
        record = fit_prepared(prepared, run)[0]
        (chance, starts), rule = divided_events(record), record.rule
    event_of_row, leads = selection.of_input(reading.log, reading.rows)
    columns, totals = labels.label_columns(selection.subjects, chance, starts, event_of_row)
    if not selection.leads.all():  # an event that was folded into another starts nothing
        columns["start_probability"] = pa.array(chance[event_of_row] * leads, mask=event_of_row < 0)
    return Labelled(columns, totals, rule)


def label_folder(
    folder: Location,
    output: Location,
    reading: ReadOptions,
    scope: Scope,
    options: Options,
    run: Run,
) -> Labelled:
    """Each task reads its own users' rows and writes them, labelled, to one file in `output`."""
    folder, output = Path(folder).resolve(), Path(output).resolve()
    if output.is_relative_to(folder):
        raise InputError(f"{output} is within the input. Choose an --output outside it.")
    earlier = list(output.glob("labelled-??????.parquet"))
    others = [own for own in output.glob("[!.]*") if own not in earlier]
    if others or output.is_file():
        raise InputError(f"{output} is not a folder of earlier labels. Choose a new --output.")
    prepared = prepare_folder(folder, reading, scope, options, run)
    if not takes_memoryless_path(prepared.options, run):
        raise InputError("A folder is labelled by the robust model. Give a population of that one.")
    runner = Runner(prepared.batches, run.client, run.progress, keep=True)
    rule, normal = _rule_and_population(prepared, run, runner)
    output.mkdir(parents=True, exist_ok=True)
    for path in earlier:
        path.unlink()
    work = {
        at: (prepared.options, rule, normal, output / _PART.format(at))
        for at in range(len(runner.batches))
    }
    parts = (own for _, own in runner.map(labels.write_labelled, work, "labelling"))
    return Labelled({}, reduce(Totals.plus, parts), rule)
