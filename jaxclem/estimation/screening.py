"""Improving the starts with a mixture that approximates the model, and dropping hopeless ones.

With geometric counts, exponential gaps and a given daily rhythm, each event is a parent or an
offspring whatever its neighbours are. That mixture needs no recursion, so a step of its EM costs a
small part of a pass. It only chooses where the model's own EM begins.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxclem.arrays import slabs
from jaxclem.data.histories import Histories
from jaxclem.model.part import SufficientStats
from jaxclem.model.spec import Model
from jaxclem.model.statistics import is_ordered

_STEPS = 6
_SMOOTHING = 0.05  # of an observation of everything, which keeps the logs finite
_MARGIN = 20.0  # in log likelihood, by which the mixture may misjudge a start
_HOURS = 24


def screen(
    histories: Histories,
    model: Model,
    offspring: Bool[np.ndarray, "start event"],
    cutoffs: Float[np.ndarray, "start history kind"],
) -> tuple[Float[np.ndarray, "start event"], Int[np.ndarray, "history start"]]:
    """Each event's chance of being an offspring; and the start that each trails too far, or -1."""
    mixture = _Mixture(histories, model, ~offspring[0])
    fits = [mixture.fit(offspring[rows], cutoffs[rows]) for rows in slabs(*offspring.shape)]
    chances, value, ordered = map(np.concatenate, zip(*fits, strict=True))
    chances[0] = offspring[0]  # the first start stays the plain cut, as with `starts=1`
    usable = np.where(ordered & np.isfinite(value), value, -np.inf)
    trails = value < usable.max(0) - _MARGIN
    return chances, np.where(trails, usable.argmax(0), -1).T


def _daily_rhythm(
    histories: Histories, model: Model, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of a daily shape at each event, and its integral over the wait before."""
    waits = model.parts.waits
    day, phase = np.divmod(histories.wall(), 1.0)
    hour = np.minimum((phase * _HOURS).astype(int), _HOURS - 1)
    cell = histories.owner * _HOURS + hour
    parents = np.bincount(cell, parent, _HOURS * len(histories)).reshape(-1, _HOURS)
    shares = waits.smoothed(parents) if waits.cycles else np.ones(parents.shape)
    shares /= shares.sum(1, keepdims=True)
    share = shares.ravel()[cell]
    integral = day + shares.cumsum(1).ravel()[cell] - share * (hour + 1 - phase * _HOURS)
    waited = np.diff(integral, prepend=0.0).clip(0)
    return np.log(_HOURS * share), np.where(histories.is_first, histories.time, waited)


class _Mixture:
    """Events are sorted by history, kind and switch, so those that share parameters are neighbours.

    Parameters and sums have the axes (start, history, kind, switch).
    """

    def __init__(self, histories: Histories, model: Model, parent: np.ndarray) -> None:
        self.model = model
        first = histories.is_first
        switch = np.diff(histories.kind, prepend=0) != 0
        group = 4 * histories.owner + 2 * histories.kind + switch
        self.order = np.argsort(group, kind="stable")
        self.sizes = np.bincount(group, minlength=4 * len(histories))
        self.edges = (np.cumsum(self.sizes) - self.sizes)[self.sizes > 0]
        self.events = self.sizes.reshape(-1, 2, 2)

        log_rhythm, wait = _daily_rhythm(histories, model, parent)
        gap = np.maximum(histories.gaps, histories.shortest_gap[histories.owner])
        log_odds = np.where(first | histories.pinned, np.inf, histories.added_log_odds)
        self.gap = np.where(first, 1.0, gap)[self.order]
        self.wait = wait[self.order]
        self.log_rhythm = log_rhythm[self.order]
        self.added_log_odds = (log_odds + log_rhythm)[self.order]
        self.follows = ~first[self.order]
        self.last_wait = histories.days - histories.extents[1]

    def summed(self, by_event: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(by_event), len(self.sizes)))
        sums[:, self.sizes > 0] = np.add.reduceat(by_event, self.edges, axis=1)
        return sums.reshape(-1, *self.events.shape)

    def by_event(self, by_group: np.ndarray) -> np.ndarray:
        full = by_group + np.zeros(self.events.shape)
        return full.reshape(len(full), -1).repeat(self.sizes, axis=1)

    def m_step(self, offspring: np.ndarray, cutoffs: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log weights to begin and to extend, the parents' hazard, and the gaps' rate."""
        counts = self.summed(offspring)
        parents = (self.events - counts).sum(3, keepdims=True) + _SMOOTHING
        counts = counts + _SMOOTHING
        gap_days = self.summed(offspring * self.gap).sum(3, keepdims=True)
        gap_days = gap_days + _SMOOTHING * cutoffs[..., None] / 0.75
        waited = self.summed((1 - offspring) * self.wait).sum((2, 3)) + self.last_wait + 1e-300
        waited = waited[..., None, None]
        episodes = parents.sum(2, keepdims=True)
        rate = counts.sum(3, keepdims=True) / gap_days
        # The chances that a run goes on, and that one which ends is followed by another.
        repeat = counts[..., :1] / (counts.sum(3, keepdims=True) + parents)
        switch = 1 / (1 + episodes / counts[..., 1:].sum(2, keepdims=True))
        begin = np.log(parents / waited * (1 - switch) * (1 - repeat))
        extend = np.log(rate * np.concatenate([repeat, switch * (1 - repeat)], 3))
        return begin, extend, episodes / waited, rate

    def fit(self, initial: np.ndarray, cutoffs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each start's chances of offspring, its log likelihood, and whether it is ordered."""
        offspring = 1.0 * initial[:, self.order]
        for _ in range(_STEPS):
            begin, extend, hazard, rate = self.m_step(offspring, cutoffs)
            rescaled_wait = self.by_event(hazard) * self.wait
            scaled_gap = self.by_event(rate) * self.gap
            log_odds = (
                self.by_event(begin - extend) + self.added_log_odds - rescaled_wait + scaled_gap
            )
            offspring = 1 / (1 + np.exp(log_odds.clip(-600, 600)))

        # An event's likelihood is that of its likelier component, over the chance of that one.
        as_parent = self.by_event(begin) - rescaled_wait + self.log_rhythm
        as_offspring = self.by_event(extend) - scaled_gap
        terms = np.where(log_odds > 0, as_parent, as_offspring) - np.log(0.5 + abs(offspring - 0.5))
        log_likelihood = self.summed(terms).sum((2, 3)) - hazard[..., 0, 0] * self.last_wait
        chances = np.empty_like(offspring)
        chances[:, self.order] = offspring
        return chances, log_likelihood, self._is_ordered(offspring)

    def _is_ordered(self, offspring: np.ndarray) -> np.ndarray:
        measures = (self.follows, self.gap, np.log(self.gap.clip(1e-300)))
        within, between = (
            [self.summed(weight * measure).sum(3) for measure in measures]
            for weight in (offspring, self.follows * (1 - offspring))
        )
        zeros = np.zeros_like(within[0])
        stats = SufficientStats(zeros, within[0], zeros, *within[1:], *between)
        return np.asarray(is_ordered(self.model, stats))
