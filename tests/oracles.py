"""Slow, obvious versions of the model, written from its definition with scipy alone."""

import itertools
from functools import cache

import numpy as np
from scipy import integrate, interpolate, special, stats

SCALES = np.array([1 / 24, 1 / 4, 2.0])
BUMP = interpolate.BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)


def daily_hazard(model, beta, clock):
    if model.hazard == "constant":
        return np.exp(beta[0])
    if model.hazard == "fourier":
        return np.exp(
            beta[0] + beta[1] * np.cos(2 * np.pi * clock) + beta[2] * np.sin(2 * np.pi * clock)
        )
    knots = len(beta)
    distance = (clock * knots - np.arange(knots) + knots / 2) % knots - knots / 2
    return np.exp(np.nan_to_num(BUMP(distance)) @ beta)


class Enumeration:
    """The joint density of the events with each labelling, one episode at a time.

    `clock` maps elapsed days to wall time, with 0 on a Monday; `breaks` are its jumps.
    """

    def __init__(
        self,
        model,
        params,
        times,
        kinds,
        start,
        end,
        window=None,
        pinned=(),
        floor=0.0,
        clock=lambda t: t,
        breaks=(),
    ):
        self.model, self.p, self.t, self.x = (
            model,
            {"alpha": 1.0, "gamma": 0.0, **params},
            np.asarray(times),
            np.asarray(kinds),
        )
        self.start, self.end, self.floor, self.clock, self.breaks = start, end, floor, clock, breaks
        index = np.floor((self.t - start) / (window or np.inf))
        self.forced = {0, *pinned, *(np.flatnonzero(np.diff(index)) + 1)}
        self.wait = cache(self._wait)
        self.many = "switch" in params
        self.kinds = range(len(params["switch"]) if self.many else 2)

    def own(self, name, kind):
        """Of two kinds each has a parameter; more share one."""
        return name if self.many else f"{name}{kind}"

    def of_kind(self, name, kind):
        return self.p[name][kind] if self.many else self.p[f"{name}{kind}"]

    def wait_law(self):
        return {
            "exponential": stats.expon,
            "weibull": lambda: stats.weibull_min(self.p["wait_shape"]),
            "lognormal": lambda: stats.lognorm(self.p["wait_sigma"]),
            "burr": lambda: stats.burr12(
                c := self.p["wait_shape"], k := self.p["wait_tail"] / c, scale=k ** (1 / c)
            ),
            "pareto": lambda: stats.lomax(self.p["wait_tail"]),
        }[self.model.waits]()

    def recent(self, kind, time, past):
        own = np.flatnonzero(self.x[:past] == kind)[:, None]
        kept = 0.9 ** (past - 1 - own) if self.model.saturating else 1.0
        return (kept * np.exp(-(time - self.t[own]) / SCALES)).sum(0)

    def pace(self, past):
        last = self.t[past - 1]
        lately = np.exp((self.t[:past] - last) / 2).sum()
        usual = past / (last - self.start) * 2 * (1 - np.exp((self.start - last) / 2))
        return (lately + 2) / np.mean([lately + 2, usual + 2])

    def hazard(self, time, past):
        value = daily_hazard(self.model, self.p["beta"], self.clock(time))
        if self.model.weekday:
            value *= np.exp([0, *self.p["weekday"]][int(self.clock(time) // 1) % 7])
        if self.model.excitation:
            value *= 1 + sum(
                self.p[self.own("excitation", x)] @ self.recent(x, time, past) for x in self.kinds
            )
        return value * self.pace(past) ** self.p["pace"] if self.model.pace and past else value

    def _wait(self, event):
        edges = [self.start, *self.t, self.end]
        low, high = edges[event], edges[event + 1]
        cuts = np.arange(np.floor(low) * 24, high * 24) / 24
        cuts = sorted({low, high, *(cut for cut in (*cuts, *self.breaks) if low < cut < high)})
        return sum(
            integrate.quad(self.hazard, a, b, (event,), epsabs=1e-10)[0]
            for a, b in itertools.pairwise(cuts)
        )

    def swing(self, name, time):
        angle = 2 * np.pi * self.clock(time)
        return np.dot(self.p.get(f"{name}_daily", [0, 0]), [np.cos(angle), np.sin(angle)])

    def log_count(self, name, mean, count, time):
        mean = mean * np.exp(self.swing(name, time))
        if self.model.counts == "poisson":
            return stats.poisson.logpmf(count, mean)
        size = 3 if self.model.counts == "triple" else 1 / self.p.get(f"{name}_dispersion", 1.0)
        return stats.nbinom.logpmf(count, size, size / (size + mean))

    def recorded(self, law, gap):
        """The density, or the chance that a clock shows this gap, per day."""
        if not self.model.censored:
            return law.pdf(max(gap, self.floor))
        tick = 3 * self.floor
        pieces = [(max(gap - tick, 0), gap), (gap, gap + tick)]
        chance = [
            integrate.quad(lambda x: law.pdf(x) * (1 - abs(x - gap) / tick), *p)[0] for p in pieces
        ]
        return sum(chance) / tick

    def log_gap(self, event):
        x, gap = self.x[event], self.t[event] - self.t[event - 1]
        scale = np.exp(-self.swing(self.own("rho", x), self.t[event - 1])) / self.of_kind("rho", x)
        law = {
            "exponential": lambda: stats.expon(scale=scale),
            "weibull": lambda: stats.weibull_min(self.p[self.own("shape", x)], scale=scale),
            "lognormal": lambda: stats.lognorm(self.p[self.own("sigma", x)], scale=scale),
            "lomax": lambda: stats.lomax(self.p[self.own("tail", x)], scale=scale),
        }[self.model.gaps.removeprefix("bounded_")]()
        if not self.model.threads or x != self.x[event - 1]:
            plain = not self.model.censored
            return law.logpdf(max(gap, self.floor)) if plain else np.log(self.recorded(law, gap))
        share = self.p[self.own("thread_share", x)]
        thread = stats.lognorm(1.0, scale=1 / self.p["thread_rho"])
        return np.log((1 - share) * self.recorded(law, gap) + share * self.recorded(thread, gap))

    def opening(self, event):
        time, alpha = self.t[event], self.p["alpha"]
        if "alpha_daily" in self.p:
            alpha = special.expit(special.logit(alpha) + self.swing("alpha", time))
        urn = np.array(self.p["opening"] if self.many else [1 - alpha, alpha], float)
        if "opening_daily" in self.p:
            wave = [np.cos(2 * np.pi * self.clock(time)), np.sin(2 * np.pi * self.clock(time))]
            urn *= np.exp(wave @ np.reshape(self.p["opening_daily"], (2, -1)))
        if "stay" in self.p and event:
            last = self.x[event - 1]
            for kind in self.kinds:
                if kind == last:
                    urn[kind] *= np.exp(self.p["stay"][kind] if self.many else self.p["stay"])
                elif self.many:
                    into = np.delete(self.p["switch"][:, kind], kind)
                    urn[kind] *= self.p["switch"][last, kind] / into.mean()
        urn /= urn.sum()
        if "kind_memory" in self.p:
            urn += [self.p["kind_memory"] @ self.recent(x, time, event) for x in self.kinds]
        return urn[self.x[event]] / urn.sum()

    def log_parent(self, event):
        tied = self.model.censored and event and self.t[event] == self.t[event - 1]
        rate = self.hazard(self.t[event], event) * (0.5 if tied else 1)
        with np.errstate(divide="ignore"):
            return np.log(rate * self.opening(event)) + self.wait_law().logpdf(self.wait(event))

    def episode(self, first, stop, gaps):
        runs = [(kind, len(list(run))) for kind, run in itertools.groupby(self.x[first:stop])]
        counts = [("gamma", self.p["gamma"], len(runs) - 1)]
        counts += [(self.own("mu", x), self.of_kind("mu", x), length - 1) for x, length in runs]
        total = sum(self.log_count(*count, self.t[first]) for count in counts)
        if self.many:
            total += sum(
                np.log(self.p["switch"][a, b]) for (a, _), (b, _) in itertools.pairwise(runs)
            )
        return total + sum(gaps[first + 1 : stop])

    def labellings(self):
        count = len(self.t)
        gaps, parents = (
            [0, *map(self.log_gap, range(1, count))],
            list(map(self.log_parent, range(count))),
        )
        episode = cache(lambda first, stop: parents[first] + self.episode(first, stop, gaps))
        labels = np.array(
            list(itertools.product(*([1] if at in self.forced else [0, 1] for at in range(count))))
        )
        weights = [
            sum(itertools.starmap(episode, itertools.pairwise([*np.flatnonzero(y), count])))
            for y in labels
        ]
        return labels, np.array(weights) + self.wait_law().logsf(self.wait(count))

    def solve(self):
        """The log likelihood, and each event's probability of being a parent."""
        labels, weights = self.labellings()
        return special.logsumexp(weights), special.softmax(weights) @ labels


class Shifted(Enumeration):
    """Each event scales the hazard and the offspring's rate until the next, and its own odds."""

    shifts: dict

    def hazard(self, time, past):
        return super().hazard(time, past) * np.exp([0, *self.shifts["hazard"]][past])

    def log_gap(self, event):
        name = f"rho{self.x[event]}"
        plain = self.p
        self.p = plain | {name: plain[name] * np.exp(self.shifts["rho"][event - 1])}
        value, self.p = super().log_gap(event), plain
        return value

    def log_parent(self, event):
        return super().log_parent(event) + self.shifts["parent"][event]


def one_kind_log_likelihood(rate, mu, rho, times, end):
    """A constant hazard, by the quadratic recursion over each episode's first event."""
    gaps, totals = np.diff(times, prepend=0.0), [0.0]
    inside = np.cumsum(np.log(rho) - rho * gaps)
    for last in range(len(times)):
        first = np.arange(last + 1)
        episodes = np.log(rate) - rate * gaps[first] + inside[last] - inside[first]
        totals.append(special.logsumexp(totals + episodes + stats.poisson.logpmf(last - first, mu)))
    return totals[-1] - rate * (end - times[-1])


def finite_differences(function, point, step=1e-5):
    shifts = np.diag(step * np.maximum(np.abs(point), 0.1))
    return np.array([(function(point + s) - function(point - s)) / (2 * s.max()) for s in shifts])


def hawkes_log_likelihood(baseline, kernel, times, kinds, end, breaks):
    """A direct double sum, with the link max(x, 0). `kernel(ages)` is (kind, source, age)."""

    def intensity(time, past):
        excited = kernel(time - times[:past])[:, kinds[:past], np.arange(past)].sum(1)
        return np.maximum(baseline(time) + excited, 0)

    total, edges = 0.0, [0.0, *times, end]
    for past, (low, high) in enumerate(itertools.pairwise(edges)):
        cuts = sorted({low, high, *(cut for cut in breaks if low < cut < high)})
        for a, b in itertools.pairwise(cuts):
            total -= integrate.fixed_quad(
                np.vectorize(lambda t, n=past: intensity(t, n).sum()), a, b, n=12
            )[0]
    return total + sum(np.log(intensity(time, at)[kinds[at]]) for at, time in enumerate(times))


def assert_rate(hits, rate):
    """A binomial test, which independent hits at this rate fail once in a hundred times."""
    hits = np.asarray(hits)
    assert stats.binomtest(int(hits.sum()), hits.size, rate).pvalue > 0.01, hits.mean()


def assert_mean(values, mean):
    """A t-test with the same error rate."""
    assert stats.ttest_1samp(values, mean).pvalue > 0.01, np.mean(values)
