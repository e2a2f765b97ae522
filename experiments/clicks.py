"""A simulated click log, made without jaxclem, whose true visits are known."""

import numpy as np
import pandas as pd

PAGES = ("home", "search", "product", "basket")
_HOURS = np.array([2, 1, 1, 1, 1, 2, 4, 7, 9, 9, 9, 9, 10, 10, 9, 9, 9, 9, 10, 11, 11, 9, 6, 4])


def click_log(users, visits, days, seed=0, spread=0.5, pauses=0.0, start="2026-03-02"):
    """Rows of `user`, `time`, `page` and `visit`, in order of time.

    Users average `visits` visits of five pages, at rates whose logs have this `spread`. A share
    `pauses` of the gaps within visits are ten times as long. Visits that overlap count as one.
    """
    rng = np.random.default_rng(seed)
    rates = visits * rng.lognormal(-(spread**2) / 2, spread, users)
    visitor = np.repeat(np.arange(users), rng.poisson(rates))
    hours = rng.choice(24, len(visitor), p=_HOURS / _HOURS.sum()) + rng.random(len(visitor))
    arrival = (rng.integers(days, size=len(visitor)) * 24 + hours) * 3600
    sizes = rng.geometric(0.2, len(visitor))
    visit, firsts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    gaps = rng.lognormal(np.log(40), 0.9, len(visit)) * np.where(
        rng.random(len(visit)) < pauses, 10, 1
    )
    gaps[firsts] = 0
    seconds = arrival[visit] + np.cumsum(gaps) - np.cumsum(gaps)[firsts][visit]
    page = rng.choice(len(PAGES), len(visit), p=[0.1, 0.3, 0.5, 0.1])
    page[firsts] *= rng.random(len(firsts)) < 0.3

    order = np.lexsort((arrival, visitor))
    ends = pd.Series(seconds[firsts + sizes - 1][order]).groupby(visitor[order]).cummax()
    opens = ~(arrival[order] <= ends.groupby(visitor[order]).shift().to_numpy())
    merged = np.cumsum(opens)[np.argsort(order)]
    rows = np.flatnonzero(seconds < days * 86400)
    rows = rows[np.argsort(seconds[rows])]
    return pd.DataFrame(
        {
            "user": pd.array([f"v{number:05d}" for number in range(users)]).take(
                visitor[visit[rows]]
            ),
            "time": pd.Timestamp(start) + pd.to_timedelta(seconds[rows].astype(int), unit="s"),
            "page": pd.array(PAGES).take(page[rows]),
            "visit": merged[visit[rows]],
        }
    )
