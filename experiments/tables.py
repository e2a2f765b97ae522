"""The paper's simulation study: Tables 1 to 3, the check of normality, and the timing."""

import time

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

import jaxclem
from experiments import paper_values
from experiments.common import EPISODE, FOURIER, PAPER_SETTINGS, parser, save, show
from jaxclem.plots.style import BLUE, GREY

NAMES = [*EPISODE, "beta_0", "beta_1", "beta_2"]


def fitted(events, model, window, **options):
    return jaxclem.fit_many(
        events, model=model, start=0, end=100, window=window, penalty=0, min_events=2, **options
    ).table


def rows(label, events, model, window, paper):
    """Errors are scaled, as the paper's are, to those of a mean of 100 replicates."""
    names, ours = NAMES[: len(paper[0])], fitted(events, model, window)
    found = {
        "paper": paper[0],
        "ours": ours[names].mean(),
        "full likelihood": fitted(events, model, None)[names].mean(),
        "paper's error": paper[1],
        "our simulated error": ours[names].std() / 10,
        "our estimated error": [ours[f"se_{name}"].mean() / 10 for name in names],
        "z": (ours[names].mean() - paper[0]) / np.hypot(paper[1], ours[names].sem()),
    }
    return pd.DataFrame(
        [[label, what, *values] for what, values in found.items()],
        columns=["setting", "row", *names],
    )


def standardised(events, truth):
    table = fitted(events, FOURIER, 5).head(100)
    return pd.DataFrame(
        {name: (table[name] - truth[name]) / table[f"se_{name}"] for name in EPISODE}
    )


def draw_normality(scores):
    axes, line = (
        pyplot.subplots(2, 6, figsize=(15, 5.2), layout="constrained")[1],
        np.linspace(-3.5, 3.5, 99),
    )
    for (above, below), name in zip(axes.T, scores, strict=True):
        values = np.sort(scores[name].dropna())
        above.hist(values, np.arange(-4, 4.1, 0.5), density=True, color=BLUE)
        above.plot(line, stats.norm.pdf(line), color="black")
        above.set(title=name)
        below.axline((0, 0), slope=1, color=GREY)
        below.plot(
            stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values)), values, ".", color=BLUE
        )
        below.set(xlabel="Normal quantile")
    return axes


def timing(events):
    for method in ("clem", "lbfgs"):
        fitted(events, FOURIER, 5, method=method, starts=1)  # compiles
        started = time.perf_counter()
        table = fitted(events, FOURIER, 5, method=method, starts=1)
        yield {
            "method": method,
            "seconds": time.perf_counter() - started,
            "iterations": table["iterations"].median(),
            "converged": table["status"].eq("converged").mean(),
            "log likelihood": table["log_likelihood"].mean(),
        }


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=1000)
    arguments = arguments.parse_args()
    data = [
        jaxclem.simulate(p, model=FOURIER, end=100, n_users=arguments.replicates, seed=seed)
        for seed, p in enumerate(PAPER_SETTINGS)
    ]
    tables = {
        "Table 1": [
            rows(n + 1, data[n], FOURIER, 5, paper) for n, paper in enumerate(paper_values.TABLE_1)
        ],
        "Table 2": [
            rows(n + 1, data[n], jaxclem.Model(knots=9), 5, paper)
            for n, paper in enumerate(paper_values.TABLE_2)
        ],
        "Table 3": [
            rows(f"M={m}", data[0], FOURIER, 100 / m, paper)
            for m, paper in paper_values.TABLE_3.items()
        ],
    }
    far, cells = [], 0
    for title, parts in tables.items():
        show(title, table := pd.concat(parts))
        by_row = table.set_index(["setting", "row"]).stack().unstack("row").dropna()
        cells += len(by_row)
        far.append(by_row.loc[by_row["z"].abs() > 3, ["paper", "ours", "full likelihood", "z"]])
    far = pd.concat(far, keys=tables)
    show(
        f"{len(far)} of {cells} means are over three combined Monte Carlo errors from the paper's",
        far,
        index=True,
    )
    scores = [standardised(*pair) for pair in zip(data, PAPER_SETTINGS, strict=True)]
    p_values = [
        own.apply(lambda column: stats.kstest(column.dropna(), "norm").pvalue) for own in scores
    ]
    show(
        "KS p-values of 100 standardised estimates, by setting",
        pd.DataFrame(p_values, range(1, 6)),
        index=True,
    )
    save(draw_normality(scores[0]), arguments.out, "normality.png")
    show(
        "CLEM against direct maximisation, first setting, one start", pd.DataFrame(timing(data[0]))
    )


if __name__ == "__main__":
    main()
