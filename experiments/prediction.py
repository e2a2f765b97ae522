"""Held-out prediction against the strong Hawkes rival, and goodness of fit, on the real data."""

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import NEW_YORK, OCTOBER, accounts, parser, show

MODELS = ["flexible", "paper", "hawkes", "hawkes_daily", "poisson"]
POOLED = "flexible, pooled"
THREE_WEEKS = {"start": "2020-09-20", "split": "2020-10-11", "end": "2020-11-01", "min_events": 40}


def against_hawkes(name, scores):
    for model in [POOLED, *MODELS]:
        gain = scores[model] - scores["hawkes"]
        error = gain.sem() if np.isfinite(gain).all() else np.nan
        if model != "hawkes":
            yield name, model, len(gain), (gain > 0).mean(), gain.mean(), gain.median(), error


def held_out(events, **options):
    scores = jaxclem.compare(events, models=MODELS, **options).scores
    pooled = jaxclem.compare(events, models="flexible", pool=True, **options).scores
    return scores.assign(**{POOLED: pooled["flexible"]})


def rejections(name, events, **options):
    for label, model in (("paper", jaxclem.Model()), ("flexible", jaxclem.Model.flexible())):
        p_values = jaxclem.fit_many(events, model=model, **options).goodness_of_fit().dropna()
        yield name, label, len(p_values), (p_values <= 0.05).sum()


def main():
    paths = parser(__doc__, "trump", "congress", "college").parse_args()
    trump, congress, college = (
        jaxclem.read_events(path, quiet=True)
        for path in (paths.trump, paths.congress, paths.college)
    )
    by_month = {"tz": NEW_YORK, "period": "month"}
    everyone = held_out(congress, **THREE_WEEKS)
    scores = {
        "Trump": held_out(trump, **by_month),
        "Congress, odd accounts": accounts(everyone, odd=1),
        "Congress, all": everyone,
        "CollegeMsg": held_out(
            college,
            start="2004-04-26",
            split="2004-05-17",
            end="2004-06-07",
            min_events=40,
        ),
    }
    rows = [row for pair in scores.items() for row in against_hawkes(*pair)]
    columns = [
        "data",
        "model",
        "cases",
        "beats Hawkes",
        "mean gain",
        "median gain",
        "error of mean",
    ]
    show(
        "Held-out log likelihood per event, less the strong rival's",
        pd.DataFrame(rows, columns=columns),
    )
    rows = [*rejections("Trump", trump, **by_month), *rejections("Congress", congress, **OCTOBER)]
    show(
        "Rejected at the 5% level",
        pd.DataFrame(rows, columns=["data", "model", "fits", "rejected"]),
    )


if __name__ == "__main__":
    main()
