"""Simulated logs: whether `label` counts their visits, and claims no episodes in noise."""

import numpy as np
import pandas as pd

import jaxclem
from experiments.clicks import click_log


def varied_clicks(seed):
    """A log of any size and pace, half the time with a bot; and its people's number of visits."""
    rng = np.random.default_rng(seed)
    users, visits, days = np.exp(rng.uniform(np.log([10, 1, 1]), np.log([10_000, 50, 365])))
    users = int(min(users, 30_000 / visits))
    log = click_log(users, visits, round(days), seed)
    true = log["visit"].nunique()
    if seed % 2:
        gaps = rng.choice([9, 60, 600]) * rng.uniform(0.9, 1.1, 5000)
        time = log["time"].min() + pd.to_timedelta(gaps.cumsum().round(), unit="s")
        bot = pd.DataFrame({"user": "bot", "time": time[time < log["time"].max()]})
        log = pd.concat([log, bot], ignore_index=True)
    return log[["user", "time"]], true


def visit_counts(logs=100):
    """The visits that are found in each log, over the true number."""
    ratios = []
    for log, true in map(varied_clicks, range(logs)):
        ratios.append(jaxclem.label(log).query("user != 'bot'")["episode_id"].nunique() / true)
    return np.array(ratios)


def false_levels(users, events, logs=200):
    """The share of logs of Poisson noise in which a level is found."""
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(users), events)
    noise = (
        pd.DataFrame({"user": user, "time": rng.uniform(0, 30, len(user))}) for _ in range(logs)
    )
    return np.mean([bool(jaxclem.Sessionizer().fit(log).levels_) for log in noise])
