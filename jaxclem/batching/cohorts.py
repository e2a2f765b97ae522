"""Fitting batches of users, each alone or given a population, and keeping what is finished."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxclem.batching import archive
from jaxclem.batching.ahead import compilations
from jaxclem.batching.checkpoints import Checkpoints, digest
from jaxclem.batching.episodes import episode_table
from jaxclem.batching.estimate import estimate
from jaxclem.batching.runner import Loaded, Runner, batches_of
from jaxclem.engine.threads import meanwhile
from jaxclem.estimation.options import Options
from jaxclem.estimation.starts import default_cuts, starting_points
from jaxclem.events.histories import Histories
from jaxclem.events.subjects import Subjects
from jaxclem.files import write_csv
from jaxclem.uncertainty.estimates import Estimates


class Fitted(NamedTuple):
    subjects: Subjects  # without their events
    estimates: Estimates
    notes: Sequence[str]


class Order(NamedTuple):
    """What is asked of one batch. Arrays have a row for each history with enough events."""

    options: Options
    least: int  # events
    starts: np.ndarray | None = None  # (history, position); where NaN, from cuts of the gaps
    explore: bool = False  # try the usual starts as well
    episodes: Path | None = None  # a file to write them to


def starts_of(histories: Histories, order: Order) -> np.ndarray | None:
    if order.starts is None:
        return None
    model, given = order.options.model, order.starts[:, None]
    if not (order.explore or np.isnan(given).any()):
        return given
    usual = starting_points(histories, model, default_cuts(histories, model, order.options.starts))
    if order.explore:
        return np.hstack([np.where(np.isnan(given), usual[:, :1], given), usual])
    return np.where(np.isnan(given), usual, given)


def enough(loaded: Loaded, order: Order) -> tuple[np.ndarray, Histories]:
    order.options.model.check_laws()
    which = np.flatnonzero(loaded.subjects.n_events >= order.least)
    return which, loaded.subjects.histories.take(which)


def fit_batch(loaded: Loaded, order: Order) -> Fitted:
    (which, histories), (subjects, notes) = enough(loaded, order), loaded
    estimates = Estimates.unfitted(order.options.model, subjects.n_events)
    if which.size:
        found = estimate(histories, order.options, starts_of(histories, order))
        estimates = estimates.replaced(which, found)
    if order.episodes and (done := np.flatnonzero(estimates.fitted)).size:
        order.episodes.parent.mkdir(exist_ok=True)
        table = episode_table(subjects.take(done), order.options, estimates.free[done])
        write_csv(order.episodes, table)
    return Fitted(subjects.without_events(), estimates, notes)


def fit_batches(runner: Runner, orders: Sequence[Order], checkpoints: Checkpoints) -> Fitted:
    def place(number: int) -> tuple[str, str]:
        wants_episodes = orders[number].episodes is not None
        return f"{number:06d}", digest([runner.batches[number].users, wants_episodes])

    done: dict[int, Fitted] = {}
    for number, order in enumerate(orders if checkpoints.folder else ()):
        if kept := checkpoints.load(*place(number)):
            done[number] = Fitted(*archive.unpacked(*kept, order.options.model), kept[0]["notes"])
    left = {number: [order] for number, order in enumerate(orders) if number not in done}
    for number, done[number] in runner.map(fit_batch, left):  # noqa: B020
        if checkpoints.folder:
            header, arrays = archive.packed(*done[number][:2])
            checkpoints.save(*place(number), {**header, "notes": done[number].notes}, arrays)
    subjects, estimates, notes = zip(*(done[number] for number in range(len(orders))), strict=True)
    return Fitted(
        Subjects.join(subjects), Estimates.join(estimates), [n for own in notes for n in own]
    )


def compiling_ahead(histories: Histories, options: Options, client: Any = None) -> Any:
    return meanwhile(compilations(options.model, histories)) if client is None else nullcontext()


def fit_histories(histories: Histories, options: Options) -> Estimates:
    """Each alone, here."""
    runner = Runner(batches_of(Subjects.of(histories), 2), None, False)
    with compiling_ahead(histories, options):
        return fit_batches(
            runner, [Order(options, 2)] * len(runner.batches), Checkpoints()
        ).estimates
