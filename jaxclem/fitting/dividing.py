"""Dividing a cohort: a sample gives the rule and the population, and each batch applies them.

The sample depends on the events alone, so one process and a cluster find the same episodes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxclem.data.histories import Histories, Subjects
from jaxclem.data.known import cut_interval
from jaxclem.engine.batches import Loaded, Runner
from jaxclem.estimation import covariates as regression
from jaxclem.estimation.config import Options
from jaxclem.estimation.memoryless.hessian import derivatives
from jaxclem.estimation.memoryless.modes import Modes, Problem, fit_population, fit_users, posterior
from jaxclem.estimation.population import Normal, Pool, Summaries, centre_prior, improved
from jaxclem.estimation.sandwich import without_negative
from jaxclem.model.spec import Model
from jaxclem.sessions.rule import Rule
from jaxclem.sessions.scale import Scale, blurred, scale_of, user_weights
from jaxclem.sessions.teaching import teach

WHOLE_EVENTS = 1 << 18  # a larger log is learnt from a sample of half as many
COVARIATE_EVENTS = 1 << 21  # the same, where effects are to be estimated
_EVENTS_EACH = 30_000  # of a longer history, only the first so many are sampled
_LEAST_WORK = 64  # a user costs as much as so many events

_CHECKED_EVENTS, _CHECKED_EACH = 12_000, 2_000
_FEWEST_WAITS = 100  # with fewer, the model's law of waits cannot be checked
_MOST_KINDS = 7  # habits among more are slow to fit, and likelier to pass for episodes
_MOST_MISFIT = 0.025
_BINS = 10


class Census(NamedTuple):
    """The histories that have enough events, in the order of their batches."""

    users: np.ndarray
    counts: np.ndarray
    known: np.ndarray  # gaps
    keys: np.ndarray  # a hash of the first times, which orders the sample
    sizes: np.ndarray  # by batch

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self.sizes)[:-1])


def _census(loaded: Loaded, least: int) -> Census:
    histories = loaded.subjects.histories
    which = np.flatnonzero(histories.counts >= least)
    counts, firsts = histories.counts[which], histories.firsts[which]
    times = histories.time[firsts] + np.pi * histories.time[firsts + np.minimum(counts - 1, 2)]
    known = np.zeros(len(histories))
    if histories.known is not None:
        known = histories.total(histories.known >= 0)
    users = np.array(loaded.subjects.users, object)[which]
    keys = pd.util.hash_array(times.round(9))
    return Census(users, counts, known[which], keys, np.array([len(which)]))


def take_census(runner: Runner, least: int) -> Census:
    found = dict(
        runner.map(_census, dict.fromkeys(range(len(runner.batches)), [least]), "counting")
    )
    return Census(*map(np.concatenate, zip(*(found[at] for at in sorted(found)), strict=True)))


def _members(loaded: Loaded, least: int, chosen: np.ndarray) -> Subjects:
    own = loaded.subjects.take(np.flatnonzero(loaded.subjects.n_events >= least)[chosen])
    return replace(own, histories=own.histories.first_events(_EVENTS_EACH))


def draw_sample(
    runner: Runner, census: Census, least: int, most: int = WHOLE_EVENTS, known: bool = False
) -> Subjects:
    """Whole histories. With `known`, only those that have known episodes."""
    order = np.argsort(census.keys, kind="stable")
    order = order[census.known[order] > 0] if known else order
    work = np.clip(census.counts[order], _LEAST_WORK, _EVENTS_EACH)
    if work.sum() > most:
        order = order[np.cumsum(work) <= most // 2]
    chosen = np.zeros(len(census.counts), bool)
    chosen[order] = True
    wanted = {at: [least, own] for at, own in enumerate(census.split(chosen)) if own.any()}
    parts = dict(runner.map(_members, wanted, "sampling"))
    return Subjects.join([parts[at] for at in sorted(parts)]).take(np.argsort(np.argsort(order)))


def problem_of(histories: Histories, options: Options, rule: Rule, design: np.ndarray) -> Problem:
    return Problem(histories, options, rule.probabilities(histories), rule.model_decides, design)


def learn_population(
    sample: Subjects,
    options: Options,
    rule: Rule,
    columns: Sequence[regression.Column] = (),
    design: np.ndarray | None = None,
    errors: bool = True,
) -> tuple[Pool, np.ndarray]:
    """The population, and its members' modes."""
    histories, layout = sample.histories, options.model.layout
    design = np.ones((len(sample), 1)) if design is None else design
    problem = problem_of(histories, options, rule, design)
    by_cutoff = rule._replace(model_decides=False).probabilities(histories)
    normal, passes, converged, modes = fit_population(
        problem, user_weights(histories.counts), by_cutoff
    )
    if errors:
        found = derivatives(problem, modes)
        moving = np.isnan(options.held)[: layout.joint]
        information = without_negative(found.curvature.information * np.outer(moving, moving))
        table = np.zeros((len(sample), layout.size - layout.joint))
        summaries = Summaries(
            modes.free, np.hstack([found.gradient * moving, table]), information, table
        )
        owner = pd.factorize(np.array(sample.users, object))[0]
        exact = improved(normal, summaries, design, owner, layout, centre_prior(options), 1)
        normal = normal._replace(error=exact.error, spread_error=exact.spread_error)
    return Pool(normal, list(columns), len(sample), passes, converged, memoryless=True), modes.free


def start_probabilities(
    histories: Histories, options: Options, rule: Rule, normal: Normal | None
) -> np.ndarray:
    """For labels alone. The population is needed only if the model decides."""
    found = rule.probabilities(histories)
    if not rule.model_decides or normal is None:
        return found
    doubtful = histories.total((found > 0) & (found < 1)) > 0
    if doubtful.any():
        own, events = histories.take(np.flatnonzero(doubtful)), doubtful[histories.owner]
        average = np.eye(len(normal.coefficients))[np.zeros(len(own), int)]
        modes = fit_users(Problem(own, options, found[events], True, average), normal)
        found[events] = posterior(found[events], modes)
    return found


def misfit(
    histories: Histories, model: Model, modes: Modes, starts: np.ndarray, slack: float
) -> float:
    """The share of gaps that lie in the wrong tenth of their fitted law, less `slack` times the
    share that chance would put there."""
    weight = user_weights(histories.counts)[histories.owner]
    later, params = ~histories.is_first, model.layout.params(modes.free.T)
    gaps = blurred(histories.gaps[later], histories.resolution[histories.owner[later]])
    cell = histories.kind[later], histories.owner[later]
    rate, sigma = (np.array(model.axis.stack(params, name))[cell] for name in ("rho", "sigma"))
    tenth = np.minimum(ndtr(np.log(gaps * rate) / sigma) * _BINS, _BINS - 1).astype(int)
    inside = np.bincount(tenth, (weight * (1 - starts))[later], _BINS)

    # A span cuts its last wait short, so waits are compared with their exposure in each tenth.
    edges = np.append(-np.log1p(-np.arange(_BINS) / _BINS), 1e9)
    waits = np.maximum(modes.chunks.of_events(modes.rescaled), 0)
    waiting = weight * starts * (later | (histories.time > 0))
    ended = np.histogram(waits, edges, weights=waiting)[0]
    waits = np.append(waits, modes.rescaled.ravel()[modes.chunks.ends])
    exposure = np.clip(waits[:, None] - edges[:-1], 0, np.diff(edges))
    expected = np.append(waiting, user_weights(histories.counts)) @ exposure

    shares = []
    for observed, wanted in ((inside, np.full(_BINS, inside.mean())), (ended, expected)):
        chance = slack * np.sqrt(2 / np.pi * wanted).sum()
        shares.append((np.abs(observed - wanted).sum() - chance) / 2 / max(observed.sum(), 1))
    return float(max(shares))


def _checked(sample: Histories, model: Model, rule: Rule, passes: int) -> float:
    """The `misfit` of the model, left to decide; infinite if it moves far from the scale."""
    before = rule._replace(model_decides=True).probabilities(sample)
    problem = Problem(sample, Options(model), before, True, np.ones((len(sample), 1)))
    weights = user_weights(sample.counts)
    modes = fit_population(problem, weights, rule.probabilities(sample), passes).members
    starts, later = posterior(before, modes), ~sample.is_first
    shorter, longer = cut_interval(sample.gaps[later], 2 * starts[later] - 1)
    reach = 10 if rule.given is None else 3
    agrees = shorter < reach * rule.scale.cutoff and longer > rule.scale.cutoff / reach
    # Few gaps cannot refute the model, so it gets less slack where it overrules a real cut-off.
    own, by_cutoff = starts[later] > 0.5, sample.gaps[later] > rule.scale.cutoff
    differs = (own != by_cutoff).sum() > 0.05 * (own.sum() + by_cutoff.sum())
    slack = 0.5 if differs and (rule.scale.has_break or rule.given) else 1.5
    return misfit(sample, model, modes, starts, slack) if agrees else np.inf


def _has_bursts(sample: Histories, model: Model, scale: Scale) -> bool:
    """Whether the gaps within episodes break again, and two kinds do not account for it."""
    for other in (own for own in scale.others if own < scale.cutoff):
        quick, within = sample.gaps < other, sample.gaps < scale.cutoff
        shares = [
            np.mean(quick[own]) for kind in (0, 1) if (own := within & (sample.kind == kind)).any()
        ]
        if model.axis.count != 2 or np.ptp(shares) < 0.6:
            return True
    return False


def _model_describes(sample: Histories, model: Model, rule: Rule) -> bool:
    """A short fit of the times alone settles most logs. Two kinds may have two rates of gaps."""
    long = np.count_nonzero(sample.gaps[~sample.is_first] > rule.scale.cutoff)
    if (
        long < _FEWEST_WAITS
        or model.axis.count > _MOST_KINDS
        or _has_bursts(sample, model, rule.scale)
    ):
        return False
    sample = sample.first_events(_CHECKED_EACH)
    work = np.maximum(sample.counts, 32)
    sample = sample.take(np.flatnonzero(np.cumsum(work) - work < _CHECKED_EVENTS))
    times = replace(sample, kind=np.ones_like(sample.kind))
    two_kinds = Model.robust(hazard="spline" if model.parts.waits.cycles else "constant").for_rule()
    one_kind = replace(two_kinds, one_kind=True)
    found = _checked(times, one_kind, rule, passes=8)
    if _MOST_MISFIT / 2 < found < 4 * _MOST_MISFIT:
        fuller = (sample, two_kinds) if model.axis.count == 2 else (times, one_kind)
        found = _checked(*fuller, rule, passes=40)
    return found < _MOST_MISFIT


def choose_rule(
    sample: Histories,
    taught: Histories,
    model: Model,
    kinds: Sequence[str],
    given: float | None,
    silences: bool,
) -> Rule:
    """`taught` has the known episodes, if any. `silences` is as for `gap_histogram`."""
    if lesson := teach(taught, kinds):
        scale = scale_of(sample, lesson.cutoff, silences)._replace(
            cutoff=lesson.cutoff, lower=lesson.cutoff, upper=lesson.cutoff
        )
        return Rule(scale, given, kinds, lesson=lesson)
    guess = given
    if given is None and taught.known is not None:  # too few to learn from may still show the scale
        known = taught.known >= 0
        shorter, longer = cut_interval(taught.gaps[known], 2.0 * taught.known[known] - 1)
        guess = np.sqrt(shorter * longer) if shorter > 0 and longer < np.inf else None
    rule = Rule(scale_of(sample, guess, silences), given, kinds)
    return rule._replace(model_decides=_model_describes(sample, model, rule))
