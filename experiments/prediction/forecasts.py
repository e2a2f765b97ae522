"""Forecasts of real accounts' counts for a day and a week, and the rate of their simulations.

Each method is fitted afresh on the 21 days before each origin. Intervals are the narrowest that
hold 90% of its simulations.
"""

import numpy as np
import pandas as pd
from scipy import stats

import jaxclem
from experiments.common import accounts, parser, show
from experiments.prediction.cases import split
from jaxclem.api.comparing import MODELS, fit_past
from jaxclem.engine.threads import parallel
from jaxclem.prediction.forecasting import forecast_covariance, futures, shortest_interval
from jaxclem.prediction.hawkes_fitting import fit_rival
from jaxclem.prediction.simulation import replicas

ORIGINS = [f"2020-10-{day}" for day in (11, 14, 17, 20, 23)]  # on five days of the week
PAST, HORIZONS, COPIES = 21, (1, 7), 512
HALF_LIVES = (3, 7, 14, 1000)  # days; the best on the test itself is the one to report


def counted(owner, ahead):
    return np.array([np.bincount(owner[ahead < days], minlength=COPIES) for days in HORIZONS])


def episode_counts(model, found, past):
    covariance = forecast_covariance(model, found)
    paths = futures(model, found.free, covariance, past, max(HORIZONS), COPIES, 0)
    return counted(paths.owner, paths.time - past.days)


def hawkes_counts(weights, week, past, rng):
    """By generations: new arrivals and the children still owed by the past, then their children."""
    rival, end = MODELS["hawkes"], max(HORIZONS)
    scales, branching = np.array(rival.time_scales), rival.by_source(weights)

    def drawn(means):
        counts = rng.poisson(means)
        return np.unravel_index(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape)

    clock = past.spans[0].wall(past.days + np.arange(24 * end) / 24 + 1 / 48)
    hourly = (
        rival.split(weights)[0] @ rival.baseline.basis(clock) * week[clock.astype(int) % 7] / 24
    )
    owner, kind, hour = drawn(np.tile(hourly, (COPIES, 1, 1)))
    owed = (branching[:, past.kind] * np.exp((past.time[:, None] - past.days) / scales)).sum(1)
    heir, its_kind, scale = drawn(np.tile(owed, (COPIES, 1, 1)))
    owner, kind = np.append(owner, heir), np.append(kind, its_kind)
    ahead = np.append((hour + rng.random(len(hour))) / 24, rng.exponential(scales[scale]))
    total = counted(owner, ahead)
    while len(owner) and total[-1].mean() < 20 * len(past.time):
        parent, kind, scale = drawn(branching.swapaxes(0, 1)[kind] * (ahead < end)[:, None, None])
        owner, ahead = owner[parent], ahead[parent] + rng.exponential(scales[scale])
        total += counted(owner, ahead)
    return total


def negative_binomial_counts(daily, week, half_life, rng):
    """A level that is uncertain and favours recent days, times a factor for the day of the week."""
    weight, factors = 0.5 ** (np.arange(PAST)[::-1] / half_life), np.tile(week, PAST // 7)
    level = (weight @ daily + 0.5) / (weight @ factors)
    sizes = np.geomspace(0.2, 100, 40)[:, None]
    fits = stats.nbinom.logpmf(daily, sizes, sizes / (sizes + level * factors)).sum(1)
    size = sizes[fits.argmax(), 0]
    doubt = weight**2 @ (factors / level + factors**2 / size) / (weight @ factors) ** 2
    means = rng.gamma(1 / doubt, level * doubt, COPIES) * week[:, None]
    return rng.negative_binomial(size, size / (size + means)).cumsum(0)[np.array(HORIZONS) - 1]


def judged(counts, truth):
    lower, upper = shortest_interval(counts, 0.9)
    spread = np.sort(counts) @ (2 * np.arange(COPIES) + 1 - COPIES) / COPIES / (COPIES - 1)
    score = np.abs(counts - truth).mean() - spread
    return {"covered": lower <= truth <= upper, "width": upper - lower, "score": score}


def at_origin(events, origin, odd):
    cases, rng = split(events, origin, PAST, max(HORIZONS) + 1, 0), np.random.default_rng(0)
    # The accounts are chosen by their past alone, so those that fall silent stay in.
    big = np.flatnonzero(cases.past.counts >= 40)
    cases = cases._make([cases.whole.take(big), cases.past.take(big), cases.labels.iloc[big]])
    whole, past, labels = cases
    chosen = accounts(labels.reset_index(), odd).index
    model, found = fit_past(MODELS["predictive"], cases, False, (), True)
    ours = list(parallel(lambda at: episode_counts(model, found.take(at), past.take(at)), chosen))
    rivals = zip(*fit_rival(MODELS["hawkes"], past.take(chosen), False), strict=True)
    day = np.minimum(past.time.astype(int), PAST - 1)  # a clock change can add an hour
    daily = np.bincount(past.owner * PAST + day, minlength=len(past) * PAST)
    weekly = daily.reshape(len(past), -1, 7).sum(1)
    usual = 7 * (weekly / weekly.sum(1, keepdims=True)).mean(0)
    rates = replicas(model, found.free[chosen], past.take(chosen), 16, rng).counts
    rates = rates.reshape(-1, 16).mean(1) / past.counts[chosen]
    for at, own, rival, rate in zip(chosen, ours, rivals, rates, strict=True):
        week = (usual + 7 * weekly[at] / weekly[at].sum() / 3) * 0.75
        methods = {"predictive": own, "hawkes": hawkes_counts(*rival, past.take(at), rng)}
        for days in HALF_LIVES:
            counts = negative_binomial_counts(daily.reshape(-1, PAST)[at], week, days, rng)
            methods[f"negative binomial, {days}"] = counts
        truths = (
            np.searchsorted(whole.take(at).time, past.days[at] + np.array(HORIZONS))
            - past.counts[at]
        )
        for method, counts in methods.items():
            for days, own, truth in zip(HORIZONS, counts, truths, strict=True):
                case = {"user": labels["user"].iloc[at], "origin": origin, "rate": rate}
                yield {**case, "days": days, "method": method, **judged(own, truth)}


def main():
    arguments = parser(__doc__, "congress")
    arguments.add_argument("--tuning", action="store_true", help="the even accounts in November")
    arguments = arguments.parse_args()
    events, tuning = jaxclem.read_events(arguments.congress, quiet=True), arguments.tuning
    origins = ["2020-11-02", "2020-11-06"] if tuning else ORIGINS
    events = accounts(events, odd=0) if tuning else events
    rows = pd.DataFrame(row for day in origins for row in at_origin(events, day, not tuning))
    rows["worse by"] = rows["score"] - rows.groupby(["user", "origin", "days"])["score"].transform(
        "first"
    )
    table = rows.groupby(["days", "method"])[["covered", "width", "score", "worse by"]].mean()
    by_user = rows.groupby(["days", "method", "user"])["worse by"].mean()
    table["error"] = by_user.groupby(["days", "method"]).sem()
    cases = rows.drop_duplicates(["user", "origin"])
    show(
        f"{len(cases)} forecasts; the ranked probability score is better if low", table, index=True
    )
    rates = cases["rate"].quantile([0.01, 0.05, 0.5, 0.95, 0.99])
    show("Simulated events over the data's", rates.to_frame(), 2, index=True)


if __name__ == "__main__":
    main()
