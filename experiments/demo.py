"""Label a simulated click log. Then fit a simulated cohort, and write a report."""

import numpy as np
import pandas as pd

import jaxclem
from experiments.clicks import click_log
from experiments.common import DAYTIME, EPISODE, parser, show
from jaxclem.cli import main as command

USERS = 200


def label_clicks(out):
    clicks = click_log(users=500, visits=6, days=28)
    clicks.drop(columns="visit").to_csv(path := out / "clicks.csv", index=False)
    print(f"Labelling {path}, which holds {clicks['visit'].nunique():,} simulated visits.")
    command(["label", str(path), "--output", str(out / "sessions.csv")])
    first = pd.read_csv(out / "sessions.csv").sort_values(["user", "time"]).head(8)
    show(f"From {out / 'sessions.csv'}", first)


def main():
    out, rng = parser(__doc__).parse_args().out / "demo", np.random.default_rng(0)
    out.mkdir(parents=True, exist_ok=True)
    label_clicks(out)
    typical = np.array([1.5, 0.5, 0.6, 0.5, 150.0, 250.0])  # odds, for alpha
    truth = pd.DataFrame(typical * rng.lognormal(0, 0.4, (USERS, 6)), columns=EPISODE)
    truth["alpha"] /= 1 + truth["alpha"]
    betas = DAYTIME + rng.normal(0, 0.3, (USERS, 7)) + rng.normal(0, 0.3, (USERS, 1))
    params = truth.assign(beta=list(betas)).to_dict("records")
    events = jaxclem.simulate(
        params, start="2026-01-05", end="2026-03-02", tz="Europe/Lisbon", seed=1
    )
    print(f"\nFitting {len(events):,} simulated events of {USERS} users; the first fit compiles.")

    cohort = jaxclem.fit_many(events)
    table, limits = cohort.table, cohort.conf_int()
    print(f"\n{cohort['u0001'].summary()}")
    shown = {
        (name, what): values[name]
        for name in EPISODE
        for what, values in (("true", truth), ("fit", table))
    }
    show("The first users", pd.DataFrame(shown).set_axis(table["user"]).head(8), 2, index=True)
    rows = {
        "true mean": truth.mean(),
        "fitted mean": table[EPISODE].mean(),
        "correlation": truth.corrwith(table[EPISODE]),
        "95% intervals cover": {
            n: truth[n].between(limits[f"lower_{n}"], limits[f"upper_{n}"]).mean() for n in EPISODE
        },
    }
    show("All users", pd.DataFrame(rows).T, 2, index=True)
    print(f"\nOpen the report: {jaxclem.write_report(cohort, out / 'report.html')}")


if __name__ == "__main__":
    main()
