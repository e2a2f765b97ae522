"""A simulated cohort with known components, groups and correlations."""

import numpy as np
import pandas as pd
from scipy import special

import jaxclem
from jaxclem import analysis

MODEL = jaxclem.Model()
SHARES = (0.55, 0.3, 0.15)
DAY = np.array([-0.3, -1.5, -0.3, 0.5, 0.3, 0.5, 0.4])
MORNING = np.array([-0.5, 0.0, 0.5, 1.0, 0.0, -0.7, -1.0])


def true_hazards(beta, hours):
    return np.exp(np.asarray(beta) @ MODEL.parts.waits.shape.design(np.asarray(hours) / 24).T)


def planted_cohort(users, days, seed):
    """Events, and a row of true values for each user. `popularity` goes with alpha."""
    rng = np.random.default_rng(seed)
    groups = {name: rng.choice(3, users, p=SHARES) for name in analysis.MEASURES}
    popularity, noise, own, added_log_odds = rng.normal(size=(4, users))
    alpha, size = (
        special.expit(0.4 + 0.5 * popularity + 0.5 * own),
        np.array([1.8, 4.0, 7.5])[groups["episode_size"]],
    )
    rate = (size - 1) * 1440 / np.array([5.0, 20.0, 45.0])[groups["episode_minutes"]]
    beta = DAY + 0.5 * added_log_odds[:, None] * MORNING
    level = np.array([1.5, 3.5, 6.0])[groups["daily_hazard"]]
    beta += np.log(level / true_hazards(beta, np.arange(48) / 2).mean(1))[:, None]
    params = [
        {
            "alpha": a,
            "gamma": 0.3,
            "mu1": s / 1.3 - 1,
            "mu0": s / 1.3 - 1,
            "rho1": r,
            "rho0": r,
            "beta": b,
        }
        for a, s, r, b in zip(alpha, size, rate, beta, strict=True)
    ]
    events = jaxclem.simulate(params, end=days, seed=rng, resolution=1 / 86400)
    truth = pd.DataFrame(
        {**groups, "alpha": alpha, "popularity": popularity, "noise": noise, "beta": list(beta)}
    )
    return events, truth.set_axis(events["user"].unique())


def recovery(cohort, truth):
    """For components, the cosine with the true one; for groups, the share placed rightly."""
    found = analysis.hazard_components(cohort, 2)
    curves = true_hazards(truth["beta"].tolist(), found.functions.index)
    true = np.linalg.svd(curves - curves.mean(0), full_matrices=False)[2]
    rows = [
        (
            f"component {k + 1}",
            abs(true[k] @ found.functions.iloc[:, k]) / len(found.functions) ** 0.5,
        )
        for k in range(2)
    ]
    for log in (False, True):
        for name, labels in analysis.activity_groups(cohort, log=log).labels.items():
            right = labels.cat.codes == truth[name][labels.index]
            rows.append((f"groups of {'log ' * log}{name}", right.mean()))
    return pd.DataFrame(rows, columns=["what", "recovered"])
