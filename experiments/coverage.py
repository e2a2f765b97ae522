"""How often 95% intervals hold the truth, by setting and by method."""

import warnings

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import (
    EPISODE,
    FOURIER,
    MONTH_SETTING,
    PAPER_SETTINGS,
    kinds_params,
    parser,
    show,
)

METHOD_REPLICATES = {"hessian": 1.0, "windows": 1.0, "simulation": 0.3, "bootstrap": 0.2}  # shares


def covered(cohort, truth, **options):
    """A fit without an interval counts as a miss."""
    limits = cohort.conf_int(**options)[cohort.table["log_likelihood"].notna()]
    return {
        n: 100 * ((limits[f"lower_{n}"] <= truth[n]) & (truth[n] <= limits[f"upper_{n}"])).mean()
        for n in EPISODE
    }


def fitted(events, days, window, model=None):
    return jaxclem.fit_many(events, model=model, start=0, end=days, window=window, min_events=2)


def default_method(replicates):
    settings = [(f"paper {n + 1}", p, FOURIER, 100) for n, p in enumerate(PAPER_SETTINGS)]
    sparse = {**MONTH_SETTING, "beta": MONTH_SETTING["beta"] - np.log(11)}
    settings += [("30 days", MONTH_SETTING, None, 30), ("30 events", sparse, None, 30)]
    for seed, (name, truth, model, days) in enumerate(settings):
        events = jaxclem.simulate(truth, model=model, end=days, n_users=replicates, seed=seed)
        for window in (None, 7):
            found = covered(fitted(events, days, window, model), truth)
            yield {
                "setting": name,
                "window": str(window),
                "events": len(events) // replicates,
                **found,
            }


def wrong_law(replicates):
    """Log-normal gaps with the same mean. The fit then aims at other values than the true ones."""
    truth = {**MONTH_SETTING, "sigma1": 1.0, "sigma0": 1.0}
    truth.update({name: truth[name] * np.exp(0.5) for name in ("rho1", "rho0")})
    model = jaxclem.Model(gaps="lognormal")
    long = jaxclem.simulate(truth, model=model, end=30_000, seed=10)
    targets = {
        "the truth": MONTH_SETTING,
        "the long-run fit": jaxclem.fit(long.time, long.kind).params,
    }
    cohort = fitted(
        jaxclem.simulate(truth, model=model, end=30, n_users=replicates, seed=11), 30, None
    )
    for name, target in targets.items():
        for method in ("sandwich", "hessian"):
            yield {"target": name, "method": method, **covered(cohort, target, method=method)}


def other_methods(replicates):
    for method, share in METHOD_REPLICATES.items():
        count = int(share * replicates)
        cohort = fitted(jaxclem.simulate(MONTH_SETTING, end=30, n_users=count, seed=12), 30, 7)
        yield {
            "method": method,
            "replicates": count,
            **covered(cohort, MONTH_SETTING, method=method, replicates=100),
        }


def other_models(replicates):
    """The least and the most that a parameter's intervals cover, the hazard's apart."""
    settings = {
        "3 kinds": (jaxclem.Model(kinds="abc"), kinds_params(3, 3)),
        "5 kinds": (jaxclem.Model(kinds="abcde"), kinds_params(5, 5)),
        "Weibull waits": (jaxclem.Model(waits="weibull"), {**MONTH_SETTING, "wait_shape": 0.8}),
        "log-normal waits": (
            jaxclem.Model(waits="lognormal"),
            {**MONTH_SETTING, "wait_sigma": 1.0},
        ),
        "sticky": (jaxclem.Model(sticky=True), {**MONTH_SETTING, "stay": 1.0}),
    }
    for seed, (name, (model, truth)) in enumerate(settings.items()):
        events = jaxclem.simulate(truth, model=model, end=60, n_users=replicates, seed=seed)
        limits = fitted(events, 60, None, model).conf_int()
        values = pd.Series(model.layout.vector(truth), model.layout.names).filter(regex="^(?!beta)")
        shares = pd.Series(
            {
                n: 100 * ((limits[f"lower_{n}"] <= v) & (v <= limits[f"upper_{n}"])).mean()
                for n, v in values.items()
            }
        )
        yield {
            "model": name,
            "events": len(events) // replicates,
            "parameters": len(shares),
            **shares.agg(["min", "mean", "max"]),
        }


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=1000)
    replicates = arguments.parse_args().replicates
    warnings.simplefilter(
        "ignore", jaxclem.JaxclemWarning
    )  # too few blocks is the point, in places
    show("The default method (%)", pd.DataFrame(default_method(replicates)), 1)
    show("Other models, 60 days (%)", pd.DataFrame(other_models(replicates)), 1)
    show("A wrong gap law, 30 days (%)", pd.DataFrame(wrong_law(replicates)), 1)
    show("Other methods, 30 days in weekly windows (%)", pd.DataFrame(other_methods(replicates)), 1)


if __name__ == "__main__":
    main()
