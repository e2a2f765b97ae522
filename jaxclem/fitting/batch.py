"""Fitting batches of users, each alone or given a population, and keeping what is finished."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxclem import __version__
from jaxclem.data.histories import Histories, Subjects, ranges
from jaxclem.engine.batches import Loaded, Runner, batches_of
from jaxclem.engine.threads import meanwhile
from jaxclem.estimation.config import Options
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.estimator import estimate
from jaxclem.estimation.memoryless.estimator import estimate_members
from jaxclem.estimation.population import Normal
from jaxclem.estimation.starts import default_cuts, starting_points
from jaxclem.files import write_csv
from jaxclem.fitting import archive
from jaxclem.fitting.checkpoints import Checkpoints, digest
from jaxclem.fitting.episodes import episode_table
from jaxclem.fitting.precompiling import compilations
from jaxclem.sessions.rule import Rule


class Fitted(NamedTuple):
    subjects: Subjects  # without their events, unless the order keeps them
    estimates: Estimates
    notes: Sequence[str]


class Order(NamedTuple):
    """What is asked of one batch. Arrays have a row for each history with enough events."""

    options: Options
    least: int  # events
    starts: np.ndarray | None = None  # (history, position); where NaN, from cuts of the gaps
    explore: bool = False  # try the usual starts as well
    episodes: Path | None = None  # a file to write them to
    rule: Rule | None = None
    population: tuple[Normal, np.ndarray] | None = None  # with the design, for the memoryless path
    keep_events: bool = False  # send them back, with what the rule has made of them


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
    histories = loaded.subjects.histories.take(which)
    ruled = order.rule and not order.population and which.size
    return which, order.rule.applied(histories) if order.rule and ruled else histories


def _with_division(whole: Histories, which: np.ndarray, divided: Histories) -> Histories:
    at = ranges(whole.firsts[which], whole.counts[which])
    values: dict[str, Any] = {"pinned": whole.pinned.copy(), "lean": whole.lean.copy()}
    values["probability"] = np.full(len(whole.time), np.nan)
    for name, own in values.items():
        own[at] = np.nan if (part := getattr(divided, name)) is None else part
    return replace(whole, known=None, evidence=None, **values)


def fit_batch(loaded: Loaded, order: Order) -> Fitted:
    (which, histories), subjects, options = enough(loaded, order), loaded.subjects, order.options
    estimates = Estimates.unfitted(options.model, subjects.n_events)
    if which.size and order.rule and order.population:
        found, histories = estimate_members(
            histories, options, order.rule, *order.population, order.starts
        )
        estimates = estimates.replaced(which, found)
    elif which.size:
        estimates = estimates.replaced(
            which, estimate(histories, options, starts_of(histories, order))
        )
    if order.rule:
        divided = _with_division(subjects.histories, which, histories)
        subjects = replace(
            subjects, histories=divided if order.population else replace(divided, probability=None)
        )
    if order.episodes and (done := np.flatnonzero(estimates.fitted)).size:
        order.episodes.parent.mkdir(exist_ok=True)
        table = episode_table(subjects.take(done), options, estimates.free[done], order.rule)
        write_csv(order.episodes, table.drop(columns="episode"))
    return Fitted(
        subjects if order.keep_events else subjects.without_events(), estimates, loaded.notes
    )


def fit_batches(runner: Runner, orders: Sequence[Order], checkpoints: Checkpoints) -> Fitted:
    def place(number: int) -> tuple[str, str]:
        wants_episodes = orders[number].episodes is not None
        return f"{number:06d}", digest([runner.batches[number].users, wants_episodes, __version__])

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


def compiling_ahead(histories: Histories | None, options: Options) -> Any:
    return nullcontext() if histories is None else meanwhile(compilations(options.model, histories))


def fit_histories(histories: Histories, options: Options) -> Estimates:
    """Each alone, here."""
    runner = Runner(batches_of(Subjects.of(histories), 2), None, False)
    with compiling_ahead(histories, options):
        return fit_batches(
            runner, [Order(options, 2)] * len(runner.batches), Checkpoints()
        ).estimates
