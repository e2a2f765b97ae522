"""The level and power of the test of fit, and the coverage of forecasts from fitted models."""

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import MONTH_SETTING, parser, show

HORIZONS = (1 / 24, 1.0, 7.0)


def rejected(params, model, users, days=50):
    events = jaxclem.simulate(
        params, model=model, end=days, n_users=users, seed=0, resolution=1 / 86400
    )
    return len(events) // users, (jaxclem.fit_many(events).goodness_of_fit(seed=1) <= 0.05).mean()


def forecasts(users, now=60.6):
    events = jaxclem.simulate(MONTH_SETTING, end=70, n_users=users, seed=2)
    cohort = jaxclem.fit_many(events, start=0, end=now)
    for seed, (user, own) in enumerate(events[events.time >= now].groupby("user")):
        filtered = cohort[user].filter()
        found = filtered.forecast(HORIZONS, simulations=1000, seed=seed)
        counts = np.searchsorted(own.time, now + found["horizon"])
        yield found.assign(
            covered=(found["lower"] <= counts) & (counts <= found["upper"]),
            width=found["upper"] - found["lower"],
            ks_rejects=filtered.residual_checks().ks_p_value < 0.05,
        )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--users", type=int, default=200)
    users = arguments.parse_args().users
    rows = [("the model", *rejected(MONTH_SETTING, None, users))]
    for median, rate, days in (("14 and 10 min", 1.0, 65), ("2 and 1.3 min", np.exp(2), 50)):
        params = {
            **MONTH_SETTING,
            "sigma1": 2.0,
            "sigma0": 2.0,
            "rho1": 100 * rate,
            "rho0": 150 * rate,
        }
        rows.append(
            (
                f"log-normal, medians {median}",
                *rejected(params, jaxclem.Model(gaps="lognormal"), users, days),
            )
        )
    show("Rejected at the 5% level", pd.DataFrame(rows, columns=["gaps", "events", "share"]))
    found = (
        pd.concat(forecasts(users))
        .groupby("horizon")[["covered", "coverage", "width", "ks_rejects"]]
        .mean()
    )
    show("90% forecasts from 60 fitted days; `coverage` is what they claim", found, index=True)


if __name__ == "__main__":
    main()
