"""The paper's study of Trump's tweets (7.1), its Figure 2 and its checks, on his own phone's."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxclem
from experiments.common import EPISODE, NEW_YORK, own_phone, parser, save, show
from jaxclem import plots
from jaxclem.plots.checks import envelope

MARKS = {"candidacy": "2015-06-16", "in office": "2017-01-20"}

SHOWN = (*EPISODE, "episodes_per_day", "episode_size", "episode_minutes")


def findings(cohort):
    """Each claim of the paper as a rule on medians before, during and after the campaign."""
    table = cohort.table.assign(
        era=np.searchsorted(["2015-06", "2017-01"], cohort.table["period"], "right")
    )
    median, hazards = (
        table.groupby("era").median(numeric_only=True),
        cohort.hazards().groupby(table["era"]).median(),
    )
    alpha, gap, size, length = (
        median["alpha"],
        1440 / median["rho1"],
        median["episode_size"],
        median["paper_episode_minutes"],
    )
    morning, evening = hazards.loc[:, 3:12].idxmax(axis=1), hazards.loc[:, 18:20].mean(axis=1)
    early = hazards.loc[:, 6:8].mean(axis=1)
    claims = [
        (
            "(a) alpha: about 0.5, rising, then near 1",
            alpha,
            abs(alpha[0] - 0.5) < 0.15 and alpha.is_monotonic_increasing and alpha[2] > 0.9,
        ),
        ("(b) minutes before an original rise", gap, gap.is_monotonic_increasing),
        ("(c) episode size falls", size, size.is_monotonic_decreasing),
        ("(c) from 4-5 to about 2.5", size, 4 <= size[0] <= 5 and abs(size[2] - 2.5) < 0.4),
        ("(d) the paper's length is 15-30 minutes", length, length.between(15, 30).all()),
        ("(d) and a little longer in office", length, length[2] > max(length[0], length[1])),
        ("morning peak at 6-7 (hour; up to 7.5 counts)", morning, morning.between(6, 7.5).all()),
        ("hazard at 6-8 is higher in office", early, early[2] > max(early[0], early[1])),
        (
            "hazard at 18-20 falls with the campaign",
            evening,
            evening[0] > max(evening[1], evening[2]),
        ),
    ]
    rows = [(claim, *values, "yes" if holds else "no") for claim, values, holds in claims]
    return pd.DataFrame(rows, columns=["finding", "before", "campaign", "in office", "reproduced"])


def figure_2(january, fit):
    data, simulated = (january.time, january.kind), fit.simulate(seed=0)
    fits = {
        "Stationary Hawkes": jaxclem.fit_hawkes(*data, variant="stationary"),
        "Daily Hawkes": jaxclem.fit_hawkes(*data, variant="daily"),
        "Daily Hawkes, on simulated episodes": jaxclem.fit_hawkes(
            simulated.time, simulated.kind, variant="daily"
        ),
        "Episode model": fit,
        "Strong Hawkes": jaxclem.fit_hawkes(*data),
        "Flexible episode model": jaxclem.fit(*data, model=jaxclem.Model.flexible()),
    }
    axes, rows = pyplot.subplots(2, 3, figsize=(11.5, 7), layout="constrained")[1].ravel(), []
    for ax, (name, own) in zip(axes, fits.items(), strict=True):
        found = own.goodness_of_fit(seed=0)
        envelope(found.envelopes["all"], ax, f"{name} (p = {found.p_value:.2f})")
        rows.append((name, found.p_value))
    show("January 2017", pd.DataFrame(rows, columns=["model", "p"]), 2)
    return axes


def main():
    arguments = parser(__doc__, "trump").parse_args()
    events, out = own_phone(arguments.trump), arguments.out
    cohort = jaxclem.fit_many(events, tz=NEW_YORK, period="month", window=7)
    print(
        f"{cohort.summary()}\nTweets a month: mean {cohort.table.n_events.mean():.0f}, SD "
        f"{cohort.table.n_events.std():.0f}"
    )
    show("The paper's findings", findings(cohort), 2)
    names = [*SHOWN[:6], "episode_size", "paper_episode_minutes", "episode_minutes"]
    save(plots.parameters_over_time(cohort, names=names, marks=MARKS), out, "trump_parameters.png")
    save(plots.hazard_over_time(cohort, marks=MARKS), out, "trump_hazard.png")
    fit = cohort["2017-01"]
    save(plots.goodness_of_fit(fit.goodness_of_fit(seed=0)), out, "trump_checks.png")
    save(figure_2(fit.events(), fit), out, "trump_figure_2.png")
    save(plots.timeline(fit, days=12, skip=1), out, "trump_timeline.png")
    print(
        f"Rejected at the 5% level: {(cohort.goodness_of_fit() <= 0.05).sum()} of {len(cohort)} "
        "months"
    )


if __name__ == "__main__":
    main()
