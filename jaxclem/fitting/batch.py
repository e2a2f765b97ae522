"""Fitting each batch of a dataset, and keeping those that are finished."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxclem import __version__
from jaxclem.data.clock import MINUTE
from jaxclem.data.histories import Histories, ranges
from jaxclem.engine.batches import Loaded
from jaxclem.estimation.config import Config
from jaxclem.estimation.estimates import Estimates
from jaxclem.estimation.estimator import estimate
from jaxclem.estimation.memoryless.estimator import estimate_members
from jaxclem.estimation.memoryless.modes import Problem
from jaxclem.estimation.population import PopulationFit
from jaxclem.estimation.starts import cutoff_starts
from jaxclem.files import write_csv
from jaxclem.fitting import archive
from jaxclem.fitting.checkpoints import Checkpoints, digest
from jaxclem.fitting.dataset import Dataset
from jaxclem.fitting.episodes import episode_table
from jaxclem.fitting.result import Result, log_odds_for
from jaxclem.model.layout import Prior
from jaxclem.sessions.division import Rule
from jaxclem.sessions.rules import TimeoutByUser


def fit_batches(
    dataset: Dataset,
    config: Config,
    rule: Rule | None,
    population: PopulationFit | None,
    design: Float[np.ndarray, "member column"] | None,
    initial: Float[np.ndarray, "member position"] | None,
    checkpoints: Checkpoints,
) -> list[Result]:
    batches = dataset.runner.batches
    config = config.portable()
    by_batch = None if design is None and initial is None else dataset.members.by_batch
    folder = Path(config.out).expanduser().resolve() / "episodes" if config.out else None

    def task(number: int) -> Callable[[Loaded], Result]:
        members = np.empty(0, int) if by_batch is None else by_batch[number]
        return partial(
            fit_batch,
            config=config,
            rule=rule,
            population=population,
            design=None if design is None else design[members],
            initial=None if initial is None else initial[members],
            keep_events=bool(rule) and dataset.subjects is not None,
            episodes=folder / f"{number:06d}.csv" if folder and config.write_episodes else None,
        )

    def part(number: int) -> tuple[str, str]:
        return f"{number:06d}", digest([batches[number].users, config.write_episodes, __version__])

    finished = {}
    for number in range(len(batches)) if checkpoints.folder else ():
        if kept := checkpoints.load(*part(number)):
            subjects, estimates = archive.unpacked(*kept, config.model)
            finished[number] = Result(config, subjects, estimates, notes=tuple(kept[0]["notes"]))
    tasks = {number: task(number) for number in range(len(batches)) if number not in finished}
    for number, result in dataset.runner.as_finished(tasks):
        finished[number] = result
        if checkpoints.folder:
            header, arrays = archive.packed(result.subjects, result.estimates)
            checkpoints.save(*part(number), {**header, "notes": result.notes}, arrays)
    return [finished[number] for number in range(len(batches))]


def fit_batch(
    loaded: Loaded,
    config: Config,
    rule: Rule | None,
    population: PopulationFit | None,
    design: np.ndarray | None,
    initial: np.ndarray | None,
    keep_events: bool,
    episodes: Path | None,
) -> Result:
    """`design` and `initial` have a row for each history with enough events."""
    subjects = loaded.subjects
    estimates = Estimates.unfitted(config.model, subjects.n_events)
    members, histories = members_of(loaded, config)
    memoryless = config.is_memoryless(population)
    if members.size:
        if memoryless and rule and population and design is not None:
            problem = Problem.of(histories, config, design, rule.leaves_doubt)
            fitted, histories = estimate_members(problem, population, rule, initial)
        else:
            prior = (
                population.prior(design) if population and design is not None else config.weak_prior
            )
            histories = as_odds(histories, config, rule)
            fitted = estimate(
                histories, config, prior, starts_from(histories, config, prior, initial)
            )
        if rule and isinstance(rule.gap, TimeoutByUser):  # the estimators know no names
            fitted.observed[:, 2] = rule.cutoffs([subjects.users[at] for at in members]) / MINUTE
        estimates = estimates.replaced(members, fitted)
    if rule:
        divided = _with_division(subjects.histories, rule, members, histories, memoryless)
        subjects = replace(subjects, histories=divided)

    result = Result(config, subjects, estimates, rule=rule, notes=tuple(loaded.notes))
    if episodes and estimates.fitted.any():
        episodes.parent.mkdir(exist_ok=True)
        table = episode_table(result.take(np.flatnonzero(estimates.fitted)))
        write_csv(episodes, table.drop(columns="episode"))
    return result if keep_events else replace(result, subjects=subjects.without_events())


def members_of(loaded: Loaded, config: Config) -> tuple[np.ndarray, Histories]:
    """Return the positions of the histories with enough events, and those histories."""
    config.model.check_laws()
    members = np.flatnonzero(loaded.subjects.n_events >= config.min_events)
    return members, loaded.subjects.histories.take(members)


def as_odds(histories: Histories, config: Config, rule: Rule | None) -> Histories:
    """Return the histories with their division as pins and log odds, which the recursion takes."""
    if rule is None or histories.probability is None:
        return histories
    log_odds = log_odds_for(config.model, rule, histories.probability)
    return replace(histories.with_log_odds(log_odds), probability=None)


def starts_from(
    histories: Histories, config: Config, prior: Prior, initial: np.ndarray | None
) -> Float[np.ndarray, "history start position"] | None:
    """Values that `initial` lacks come from the usual starts, or for a newcomer from the centre."""
    if prior.is_population and not config.pool:  # a newcomer may be far from it, so all are tried
        centre = prior.centre
        first = centre if initial is None else np.where(np.isnan(initial), centre, initial)
        return np.hstack([first[:, None], cutoff_starts(histories, config.model, config.starts)])
    if initial is None:
        return None
    given = initial[:, None]
    if not np.isnan(given).any():
        return given
    return np.where(np.isnan(given), cutoff_starts(histories, config.model, config.starts), given)


def _with_division(
    whole: Histories, rule: Rule, members: np.ndarray, divided: Histories, has_probabilities: bool
) -> Histories:
    """The histories that were not fitted keep the rule's own division, for their effects."""
    if whole.probability is not None and len(members) < len(whole):
        whole = whole.with_log_odds(np.where(rule.starts(whole.probability), np.inf, -np.inf))
    events = ranges(whole.firsts[members], whole.counts[members])

    def merged(values: np.ndarray, of_members: np.ndarray | None) -> np.ndarray:
        values = values.copy()
        values[events] = of_members
        return values

    unknown = np.full(len(whole.time), np.nan)
    return replace(
        whole,
        pinned=merged(whole.pinned, divided.pinned),
        added_log_odds=merged(whole.added_log_odds, divided.added_log_odds),
        probability=merged(unknown, divided.probability) if has_probabilities else None,
    )
