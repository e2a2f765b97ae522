"""The F1 of `label` and of its rivals, on one recorded log."""

from functools import partial

import numpy as np
import pandas as pd

import jaxclem
from experiments.episodes import rivals
from experiments.episodes.logs import best_cut, f1, first_half, random_runs, untouched
from jaxclem.data.reading.read import read
from jaxclem.data.selection import Scope
from jaxclem.sessions.hazard import Tuning, hazard_curve
from jaxclem.sessions.labels import Events
from jaxclem.sessions.sample import Sample
from jaxclem.sessions.scale import find_scale

FACTORS = {"1/3": 1 / 3, "1": 1, "3": 3}
# Other values of each constant. An infinite horizon or fall switches that step off.
VARIED = {
    "horizon": (1, 7, np.inf),
    "prior": (0.25, 2),
    "rhythm_prior": (6, 100),
    "smoothing": (1, 3),
    "limit": (2.5, 7),
    "power": (0.25, 0.5),
    "strong": (4, 16),
    "fall": (2, np.inf),
    "reach": (3, 6),
}


def by_user(log, method):
    gaps = log.dropna(subset="gap").groupby("user")["gap"]
    return gaps.transform(lambda own: method(own.to_numpy())).reindex(log.index)


def labelled(log, columns=(), **options):
    """Whether each row is a start, and its probability."""
    rows = jaxclem.label(log[["user", "time", *columns]], quiet=True, **options)
    return rows["episode_id"] != rows["episode_id"].shift(), rows["start_probability"]


def sample_of(log):
    return Sample.of(Events.of(read(log[["user", "time"]]), Scope()).timeline)


def from_times(log):
    best = best_cut(log)
    starts, chance = labelled(log)
    row = {"unaided": f1(log, starts)}
    for name, factor in FACTORS.items():
        row[f"given {name}"] = f1(log, labelled(log, cutoff=best * factor / 86400)[0])
    for name, factor in FACTORS.items():
        row[f"cut at {name}"] = f1(log, log["gap"] > best * factor)
    gaps = log["gap"].fillna(0).to_numpy()
    return row | {
        "30 minutes": f1(log, gaps > 1800),
        "an hour": f1(log, gaps > 3600),
        "Otsu": f1(log, rivals.otsu(gaps) > 0.5),
        "clarity": find_scale(hazard_curve(sample_of(log), Tuning()), None, Tuning())[0].clarity,
        "true of those over 0.95": log["starts"][log["scored"] & (chance > 0.95)].mean(),
    }


def of_fitted_rivals(log):
    busy = log[log["scored"] | log["gap"].isna()]
    methods = {"mixture": rivals.mixture, "HMM": rivals.hmm}
    return {name: f1(busy, by_user(busy, method) > 0.5) for name, method in methods.items()}


def constants(logs):
    """Mean F1 with each constant varied; and with each log left out of that constant's choice."""
    cases = [(log, sample_of(log), best_cut(log) / 86400) for log in logs]

    def scores(tuning):
        """(log, 2): unaided, and given."""
        rows = []
        for log, sample, best in cases:
            scale = partial(find_scale, hazard_curve(sample, tuning), tuning=tuning)
            cutoffs = [
                scale(given)[0].cutoff for given in [None, *best * np.array([*FACTORS.values()])]
            ]
            unaided, *given = (f1(log, log["gap"] > cutoff * 86400) for cutoff in cutoffs)
            rows.append([unaided, np.mean(given)])
        return np.array(rows)

    shipped = scores(Tuning())
    rows = {"as shipped": shipped.mean(0)}
    every = [shipped]
    for name, values in VARIED.items():
        varied = [scores(Tuning(**{name: value})) for value in values]
        rows |= {f"{name} = {v:g}": own.mean(0) for v, own in zip(values, varied, strict=True)}
        rows[f"{name}, left out"] = _left_out(np.array([shipped, *varied]))
        every += varied
    rows["all, left out"] = _left_out(np.array(every))
    return pd.DataFrame(rows, index=["unaided", "given"]).T


def _left_out(scores):
    """`scores` is (setting, log, 2)."""
    others = scores.sum((1, 2))[:, None] - scores.sum(2)
    return scores[others.argmax(0), np.arange(scores.shape[1])].mean(0)


def taught(log):
    columns = ["known", *["kind"] * ("kind" in log)]
    cases = {"half": [first_half(log)]}
    cases |= {f"{5 * n}": [random_runs(log, n, seed) for seed in range(3)] for n in (20, 6)}
    row = {}
    for name, draws in cases.items():
        ours, theirs = [], []
        for known in draws:
            given, among = log.assign(known=log["episode"].where(known)), untouched(known)
            ours.append(f1(log, labelled(given, columns, episode="known")[0], among))
            theirs.append(f1(log, log["gap"] > best_cut(log, known), among))
        row |= {name: np.mean(ours), f"cut, {name}": np.mean(theirs)}
    return row
