"""What a sample of the cohort decides for the robust preset: the rule, and the population.

Known episodes teach the rule, if there are any. Otherwise the scale is found from the gaps. If the
model then describes those gaps, its posterior decides each start. If it does not, as with most real
logs, a higher likelihood would not mean truer episodes, and the cut-off decides.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxclem.data.histories import Histories, Subjects
from jaxclem.data.known import cut_interval
from jaxclem.estimation import empirical_bayes
from jaxclem.estimation.config import Config
from jaxclem.estimation.covariates import Column
from jaxclem.estimation.empirical_bayes import Quadratics
from jaxclem.estimation.memoryless.hessian import derivatives
from jaxclem.estimation.memoryless.modes import Modes, Problem, fit_population
from jaxclem.estimation.population import PopulationFit
from jaxclem.estimation.sandwich import positive_part
from jaxclem.fitting.cautions import warn_of_cutoff
from jaxclem.fitting.dataset import Dataset, Prepared
from jaxclem.model.choices import resolved
from jaxclem.model.spec import Model
from jaxclem.sessions.rule import Rule
from jaxclem.sessions.scale import Scale, blurred, scale_of, user_weights
from jaxclem.sessions.teaching import teach

_COVARIATE_EVENTS = 1 << 21  # in the sample, where effects are to be estimated
_CHECKED_EVENTS = 12_000
_CHECKED_EACH = 2_000
_FEWEST_WAITS = 100  # with fewer, the model's law of waits cannot be checked
_MOST_KINDS = 7  # habits among more are slow to fit, and likelier to pass for episodes
_MOST_MISFIT = 0.025
_BINS = 10


def find_rule(prepared: Prepared) -> Rule | None:
    """None for a model that takes a cut-off as log odds, or if no history has enough events."""
    config = prepared.config
    dataset = prepared.dataset
    cutoff = config.scope.cutoff_days
    if config.scope.cutoff_as_odds or not dataset.members.users.size:
        return None
    if config.rule and cutoff is None:
        return config.rule
    taught = sample = dataset.usual_sample
    if dataset.members.known_gaps.any() and len(sample) < len(dataset.members.users):
        taught = dataset.sample(known_only=True)
    warn_of_cutoff(sample.histories, cutoff)
    kinds = prepared.kinds.shown if config.model.axis.count > 1 else ()
    silences = prepared.observation.shows_days and not prepared.observation.separate
    return _choose_rule(sample.histories, taught.histories, config.model, kinds, cutoff, silences)


def _choose_rule(
    sample: Histories,
    taught: Histories,
    model: Model,
    kinds: Sequence[str],
    given: float | None,
    silences: bool,
) -> Rule:
    """`taught` has the known episodes, if any. `silences` is as for `gap_histogram`."""
    if classifier := teach(taught, kinds):
        scale = scale_of(sample, classifier.cutoff, silences)._replace(
            cutoff=classifier.cutoff, lower=classifier.cutoff, upper=classifier.cutoff
        )
        return Rule(scale, given, kinds, classifier=classifier)
    guess = given
    if given is None and taught.known is not None:  # too few to learn from may still show the scale
        known = taught.known >= 0
        shorter, longer = cut_interval(taught.gaps[known], 2.0 * taught.known[known] - 1)
        guess = np.sqrt(shorter * longer) if shorter > 0 and longer < np.inf else None
    rule = Rule(scale_of(sample, guess, silences), given, kinds)
    return rule._replace(model_decides=_model_describes(sample, model, rule))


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
    two_kinds = resolved(Model.robust(), False, (), model.parts.waits.cycles, "rule")
    one_kind = replace(two_kinds, one_kind=True)
    misfit = _trial_misfit(times, one_kind, rule, passes=8)
    if _MOST_MISFIT / 2 < misfit < 4 * _MOST_MISFIT:
        fuller = (sample, two_kinds) if model.axis.count == 2 else (times, one_kind)
        misfit = _trial_misfit(*fuller, rule, passes=40)
    return misfit < _MOST_MISFIT


def _has_bursts(sample: Histories, model: Model, scale: Scale) -> bool:
    """Whether the gaps within episodes break again, and two kinds do not account for it."""
    for other in (cutoff for cutoff in scale.others if cutoff < scale.cutoff):
        quick = sample.gaps < other
        within = sample.gaps < scale.cutoff
        shares = [
            np.mean(quick[of_kind])
            for kind in (0, 1)
            if (of_kind := within & (sample.kind == kind)).any()
        ]
        if model.axis.count != 2 or np.ptp(shares) < 0.6:
            return True
    return False


def _trial_misfit(sample: Histories, model: Model, rule: Rule, passes: int) -> float:
    """The misfit of the model, left to decide; infinite if it moves far from the scale."""
    deciding = rule._replace(model_decides=True)
    problem = Problem.under(deciding, sample, Config(model), np.ones((len(sample), 1)))
    _, modes = fit_population(problem, rule.probabilities(sample), most_passes=passes)
    starts = modes.start_probabilities(problem)
    later = ~sample.is_first
    shorter, longer = cut_interval(sample.gaps[later], 2 * starts[later] - 1)
    reach = 10 if rule.given is None else 3
    agrees = shorter < reach * rule.scale.cutoff and longer > rule.scale.cutoff / reach
    # Few gaps cannot refute the model, so it gets less slack where it overrules a real cut-off.
    by_model = starts[later] > 0.5
    by_cutoff = sample.gaps[later] > rule.scale.cutoff
    differs = (by_model != by_cutoff).sum() > 0.05 * (by_model.sum() + by_cutoff.sum())
    slack = 0.5 if differs and (rule.scale.has_break or rule.given) else 1.5
    return _misfit(sample, model, modes, starts, slack) if agrees else np.inf


def _misfit(
    histories: Histories, model: Model, modes: Modes, starts: np.ndarray, slack: float
) -> float:
    """The share of gaps that lie in the wrong tenth of their fitted law, less `slack` times the
    share that chance would put there."""
    weight = user_weights(histories.counts)[histories.owner]
    later = ~histories.is_first
    params = model.layout.params(modes.free.T)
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


def fit_sample(
    sample: Subjects, config: Config, columns: Sequence[Column], design: np.ndarray
) -> tuple[Problem, PopulationFit, Modes]:
    """The population has no standard errors yet."""
    rule = config.rule
    assert rule is not None
    problem = Problem.under(rule, sample.histories, config, design)
    by_cutoff = rule._replace(model_decides=False).probabilities(sample.histories)
    return problem, *fit_population(problem, by_cutoff, columns)


def learn_population(
    dataset: Dataset, config: Config, columns: Sequence[Column], design: np.ndarray
) -> tuple[PopulationFit, np.ndarray | None]:
    """The population; and if they will do as starts, the members' modes, NaN outside the sample."""
    layout = config.model.layout
    users = dataset.members.users
    sample = dataset.usual_sample
    if columns and len(sample) < len(users):
        sample = dataset.sample(_COVARIATE_EVENTS)
    design = design[pd.Series(range(len(users))).groupby(users).first()[sample.users]]
    problem, population, modes = fit_sample(sample, config, columns, design)

    at_modes = derivatives(problem, modes)
    moving = config.estimated[: layout.joint]
    information = positive_part(at_modes.curvature.information * np.outer(moving, moving))
    table = np.zeros((len(sample), layout.size - layout.joint))
    members = Quadratics(
        modes.free, np.hstack([at_modes.gradient * moving, table]), information, table
    )
    owner = pd.factorize(np.array(sample.users, object))[0]
    exact = empirical_bayes.updated(
        population, members, design, owner, layout, config.centre_prior, 1
    )
    population = population._replace(
        sampling_covariance=exact.sampling_covariance, spread_error=exact.spread_error
    )
    # If the model decides, users start from the centre, as newcomers under this population will.
    if problem.model_decides or len(set(users)) < len(users):
        return population, None
    return population, pd.DataFrame(modes.free, sample.users).reindex(users).to_numpy()
