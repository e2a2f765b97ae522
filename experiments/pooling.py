"""What pooling gains on simulated cohorts, and whether its intervals and effects can be trusted."""

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import DAYTIME, EPISODE, parser, show

MODEL = jaxclem.Model(pooled=True)
LAYOUT = MODEL.layout
CENTRE = LAYOUT.free(np.array([0.6, 0.5, 0.6, 0.5, 150.0, 250.0, *DAYTIME - 1.6]))
SPREAD, EFFECT, DAYS = 0.5, 0.4, 20
PLANTED = ("mu1", "rho1")


def simulated(users, seed):
    """With 10 to 100 events a user, nearly always. `x` raises the planted logs, and `z` nothing."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"x": rng.normal(size=users), "z": rng.choice(["a", "b"], users)})
    free = CENTRE + rng.normal(size=(users, LAYOUT.size)) * np.where(
        np.arange(LAYOUT.size) < 6, SPREAD, 0.2
    )
    free[:, 6:] += rng.normal(0, 0.35, (users, 1))
    free[:, [LAYOUT.index(name) for name in PLANTED]] += EFFECT * people[["x"]].to_numpy()
    params = [LAYOUT.named(LAYOUT.natural(own)) for own in free]
    events = jaxclem.simulate(params, end=DAYS, seed=rng)
    people["user"] = names = [f"u{number:04d}" for number in range(1, users + 1)]
    return events, people, pd.DataFrame(params, names)[EPISODE].astype(float)


def users(count):
    events, people, truth = simulated(count, 0)
    span = {"start": 0, "end": DAYS}
    pooled = jaxclem.fit_many(events, pool=True, **span)
    alone = jaxclem.fit_many(events, min_events=2, **span).table.set_index("user")
    table, limits = pooled.table.set_index("user"), pooled.conf_int().set_index("user")
    chosen = table.index[table["n_events"].between(10, 100)]
    rows = {}
    for name in EPISODE:
        true = truth[name][chosen]
        # Alone, an estimate may be missing or absurd, so medians flatter it.
        errors = [(own[name][chosen] - true).abs() for own in (alone, table)]
        # An estimate of zero counts as 0.01.
        logs = [
            np.log(own[name][chosen].clip(0.01) / true)[errors[0].notna()] for own in (alone, table)
        ]
        rows[name] = {
            "cut in median error": 1 - errors[1][errors[0].notna()].median() / errors[0].median(),
            "cut in RMSE of the log": 1
            - logs[1].pow(2).mean() ** 0.5 / logs[0].pow(2).mean() ** 0.5,
            "coverage": true.between(
                limits[f"lower_{name}"][chosen], limits[f"upper_{name}"][chosen]
            ).mean(),
        }
    show(f"{len(chosen)} users with 10 to 100 events", pd.DataFrame(rows), index=True)
    show(
        "Their population",
        pooled.population.table.assign(truth=CENTRE)[["truth", "centre", "se_centre", "spread"]],
        index=True,
    )


def effects(cohorts, size):
    found = []
    for seed in range(1, cohorts + 1):
        events, people, _ = simulated(size, seed)
        cohort = jaxclem.fit_many(events, covariates=people, start=0, end=DAYS)
        found.append(cohort.population.effects.query("parameter in @EPISODE"))
    found = pd.concat(found)
    found["truth"] = EFFECT * (found["parameter"].isin(PLANTED) & (found["covariate"] == "x"))
    found["covered"] = found["truth"].between(found["lower"], found["upper"])
    table = found.groupby(["covariate", "parameter"]).agg(
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        error=("estimate", "sem"),
        coverage=("covered", "mean"),
    )
    show(f"Effects over {cohorts} cohorts of {size} users", table, index=True)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--cohorts", type=int, default=200)
    arguments = arguments.parse_args()
    users(2000)
    effects(arguments.cohorts, 100)


if __name__ == "__main__":
    main()
