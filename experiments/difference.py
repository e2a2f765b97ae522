"""The level of `test_difference` and of the standard errors on real accounts, and its power."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import EPISODE, MONTH_SETTING, show

MODELS = {"Model()": jaxclem.Model(), "robust": jaxclem.Model.robust()}
CHANGES = {
    "none": {},
    "twice the hazard, which is not tested": {"beta": MONTH_SETTING["beta"] + np.log(2)},
    "alpha 0.6 to 0.4": {"alpha": 0.4},
    "gamma doubled": {"gamma": 1.0},
    "mu1 doubled": {"mu1": 1.0},
    "rho1 doubled": {"rho1": 200.0},
}
FEWEST_EVENTS = 30


def dealt(path, rng):
    """Return two logs of equal spans, with half of each account's days in each, and that span."""
    events = pd.read_csv(path)
    wall = pd.to_datetime(events["time"].str[:19])
    days = ((wall - wall.min().floor("D")) / pd.Timedelta(days=1)).to_numpy()
    user, users = pd.factorize(events["user"])
    count = int(days.max()) + 1
    order = rng.permuted(np.tile(np.arange(count), (len(users), 1)), axis=1)
    half, day = np.divmod(order[user, days.astype(int)], count // 2)
    events["time"] = day + days % 1
    return [events[half == side] for side in (0, 1)], count // 2


def pairs_of(logs, days, model):
    cohorts = [jaxclem.fit_many(log, model=model, start=0, end=days) for log in logs]
    first, second = (cohort.table.set_index("user") for cohort in cohorts)
    enough = [table.index[table["n_events"] >= FEWEST_EVENTS] for table in (first, second)]
    users = enough[0].intersection(enough[1])
    return [(cohorts[0][u], cohorts[1][u]) for u in users], first.loc[users], second.loc[users]


def simulated_pair(change, model, seed):
    """Each month is fitted alone, since a population of identical users would give the answer."""
    months = [
        jaxclem.simulate(params, end=30, seed=2 * seed + side)
        for side, params in enumerate([MONTH_SETTING, MONTH_SETTING | change])
    ]
    return [jaxclem.fit(month, model=model, start=0, end=30) for month in months]


def is_rejected(first, second):
    try:
        return first.test_difference(second).p_value < 0.05
    except jaxclem.InputError:  # every parameter is on a boundary
        return np.nan


def without_events(fit):
    """Such fits are compared by a Wald test."""
    return jaxclem.Fit(replace(fit._result, subjects=fit._result.subjects.without_events()))


def rejections(pairs):
    return {
        "pairs": len(pairs),
        "test_difference": np.nanmean([is_rejected(*pair) for pair in pairs]),
        "Wald": np.nanmean([is_rejected(*map(without_events, pair)) for pair in pairs]),
    }


def beyond_errors(first, second):
    """The share of differences that are over 1.96 of their standard errors."""
    names = [name for name in (*EPISODE, "episodes_per_day", "episode_size") if name in first]
    z = {
        name: (first[name] - second[name]) / np.hypot(first[f"se_{name}"], second[f"se_{name}"])
        for name in names
    }
    return {name: (values.dropna().abs() > 1.96).mean() for name, values in z.items()}


def population_placebos(path, model, rng, fits=10, columns=10):
    """The share of random groups whose effect on each parameter of a population is significant."""
    events = jaxclem.read_events(path, quiet=True)
    users = pd.Index(events["user"].unique(), name="user")
    tables = [pd.DataFrame(rng.random((len(users), columns)) < 0.5, users) for _ in range(fits)]
    effects = pd.concat(
        jaxclem.fit_many(events, model=model, covariates=table).population.effects
        for table in tables
    )
    significant = (effects["lower"] > 0) | (effects["upper"] < 0)
    return significant.groupby(effects["parameter"].to_numpy()).mean()[EPISODE]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path, help="a CSV of user, ISO time and kind")
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxclem.JaxclemWarning)

    logs, days = dealt(arguments.log, np.random.default_rng(0))
    real = {}
    for name, model in MODELS.items():
        pairs, first, second = pairs_of(logs, days, model)
        real[name] = rejections(pairs) | beyond_errors(first, second)
    show("Rejected at 5%, with days dealt at random", pd.DataFrame(real), index=True)

    rng = np.random.default_rng(0)
    pooled = {
        name: population_placebos(arguments.log, model, rng) for name, model in MODELS.items()
    }
    show(
        "Random groups' effects on a population, significant at 5%",
        pd.DataFrame(pooled),
        index=True,
    )

    simulated = {}
    for change, values in CHANGES.items():
        for name, model in MODELS.items():
            pairs = [simulated_pair(values, model, seed) for seed in range(arguments.replicates)]
            simulated[change, name] = rejections(pairs)
    show("Rejected at 5%, for two simulated months", pd.DataFrame(simulated).T, index=True)


if __name__ == "__main__":
    main()
