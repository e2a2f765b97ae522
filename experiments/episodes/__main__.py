"""Score the robust preset on logs whose episodes were recorded, beside the usual methods."""

import itertools
import logging
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import DAYTIME, parser, show
from experiments.episodes import rivals
from experiments.episodes.logs import NAMES, best_cut, f1, first_half, load, random_runs, untouched
from jaxclem.data.reading.read import read
from jaxclem.data.selection import Scope, select
from jaxclem.sessions.scale import Tuning, find_scale, gap_histogram, scale_of

ROBUST = jaxclem.Model.robust()
PERIODS = (("2020-09-20", "2020-10-18"), ("2020-10-18", "2020-11-15"))
PARTS = ("times", "tuning", "taught", "rivals", "repeatability", "evidence")
FACTORS = {"1/3": 1 / 3, "1": 1, "3": 3}


def by_user(log, method):
    gaps = log.dropna(subset="gap").groupby("user")["gap"]
    return gaps.transform(lambda own: method(own.to_numpy())).reindex(log.index)


def our_starts(log, columns=(), **options):
    ids = jaxclem.label(log[["user", "time", *columns]], **options)["episode_id"]
    return ids != ids.shift()


def histories_of(log):
    """And whether the rule would count the silence around each user's events."""
    found = select(read(log[["user", "time"]]).log, Scope(follow_data=True))
    return found.histories, found.observation.shows_days and not found.observation.separate


def from_times(log):
    best = best_cut(log)
    histories, silences = histories_of(log)
    row = {"best": f1(log, log["gap"] > best), "unaided": f1(log, our_starts(log))}
    row["with kinds"] = f1(log, our_starts(log, ["kind"] * ("kind" in log)))
    for name, factor in FACTORS.items():
        row[f"given {name}"] = f1(log, our_starts(log, cutoff=best * factor / 86400))
    for name in ("1/3", "3"):
        row[f"cut at {name}"] = f1(log, log["gap"] > best * FACTORS[name])
    return row | {"clarity": scale_of(histories, None, silences).clarity}


def tuning_left_out(logs):
    """Each log's F1 under the constants that do best on the other seven."""
    grid = [
        Tuning(*values)
        for values in itertools.product(
            (1, 1.5, 2.25, 3, 5), (0.25, 0.5, 0.75, 1), (0.03, 0.1, 0.3)
        )
    ]
    scores = np.empty((len(logs), len(grid), 1 + len(FACTORS)))
    for at, log in enumerate(logs.values()):
        histogram, best = gap_histogram(*histories_of(log)), best_cut(log) / 86400
        for number, tuning in enumerate(grid):
            for case, given in enumerate([None, *(best * own for own in FACTORS.values())]):
                cutoff = find_scale(histogram, given, tuning).cutoff
                scores[at, number, case] = f1(log, log["gap"] > cutoff * 86400)
    means = np.stack([scores[..., 0], scores[..., 1:].mean(2)], axis=2)
    rows = {}
    for at, name in enumerate(logs):
        chosen = np.delete(means, at, 0).mean((0, 2)).argmax()
        rows[name] = [*means[at, chosen], *means[at, grid.index(Tuning())]]
    columns = ["unaided, left out", "given, left out", "unaided, as shipped", "given, as shipped"]
    return pd.DataFrame(rows, index=columns).T


def taught(log):
    columns, row = ["known", *["kind"] * ("kind" in log)], {}
    cases = {"half": [first_half(log)]}
    cases |= {f"{5 * n}": [random_runs(log, n, seed) for seed in range(3)] for n in (20, 6)}
    for name, draws in cases.items():
        ours, theirs = [], []
        for known in draws:
            given, among = log.assign(known=log["episode"].where(known)), untouched(known)
            ours.append(f1(log, our_starts(given, columns, episode="known"), among))
            theirs.append(f1(log, log["gap"] > best_cut(log, known), among))
        row |= {name: np.mean(ours), f"cut, {name}": np.mean(theirs)}
    known = cases["half"][0]
    given = log.assign(known=log["episode"].where(known))[["user", "time", *columns]]
    cohort, among = jaxclem.fit_many(given, model=ROBUST, episode="known"), untouched(known)
    chance = cohort.labels()["parent_probability"][among & log["scored"]]
    row["agreement, half"] = cohort.agreement().loc["model", "f1"]
    return row | {"sum over truth": chance.sum() / log["starts"][chance.index].sum()}


def of_rivals(log):
    methods = {
        "30 minutes": partial(rivals.cut, seconds=1800),
        "mixture": rivals.mixture,
        "HMM": rivals.hmm,
    }
    return {name: f1(log, by_user(log, method) > 0.5) for name, method in methods.items()}


def show_by_log(title, table):
    show(title, pd.concat([table, table.mean().to_frame("mean").T]), index=True)


def repeatability(path):
    events = jaxclem.read_events(path, quiet=True)
    wall = events["time"].dt.tz_localize(None)
    periods = [events[wall.between(*period, "left")] for period in PERIODS]
    busy = set.intersection(
        *(set(p["user"].value_counts().loc[lambda n: n >= 30].index) for p in periods)
    )

    def fitted(own, period, **options):
        table = jaxclem.fit_many(own, start=period[0], end=period[1], **options).table
        return table.set_index("user")[["observed_size", "observed_minutes"]]

    def divided(own, period, method):
        own = own[own["user"].isin(busy)].sort_values(["user", "time"])
        own["gap"] = own.groupby("user")["time"].diff().dt.total_seconds()
        chance = by_user(own, method).fillna(1)
        sums = pd.DataFrame({"n": 1, "starts": chance, "inside": (1 - chance) * own["gap"] / 60})
        sums = sums.groupby(own["user"]).sum()
        return sums[["n", "inside"]].div(sums["starts"], axis=0)

    methods = {
        "robust, given 30 minutes": partial(fitted, model=ROBUST, cutoff="30min"),
        "robust": partial(fitted, model=ROBUST),
        "the paper's model": fitted,
        "cut at 30 minutes": partial(divided, method=partial(rivals.cut, seconds=1800)),
        "mixture": partial(divided, method=rivals.mixture),
        "HMM": partial(divided, method=rivals.hmm),
    }
    for name, method in methods.items():
        first, second = (
            method(*own).loc[sorted(busy)] for own in zip(periods, PERIODS, strict=True)
        )
        size, length = first.corrwith(second, method="spearman")
        lengths = np.sort([first.iloc[:, 1], second.iloc[:, 1]], axis=0)
        yield {
            "method": name,
            "size": size,
            "length": length,
            "length moves tenfold": np.mean(lengths[1] > 10 * lengths[0]),
        }


def evidence(folder):
    def shown(events):
        table = jaxclem.fit_many(events, model=ROBUST).table.set_index("user")
        return table["episodes_p_value"] <= 0.05

    trains = shown(load(folder, "simulated_spikes")[["user", "time"]])
    rows = dict(list(trains.groupby(trains.index.str.rsplit("_", n=1).str[0])))
    noise = {"alpha": 0.5, "gamma": 0, "mu1": 0, "mu0": 0, "rho1": 1, "rho0": 1}
    for name, beta in (("level", np.ones(7)), ("daily", DAYTIME)):
        for stay in (0, 3):
            events = jaxclem.simulate(
                {**noise, "beta": beta, "stay": stay}, model=jaxclem.Model(sticky=True),
                end=30, n_users=500, seed=stay, resolution=1 / 86400,
            )  # fmt: skip
            rows[f"Poisson, {name}{', sticky kinds' * bool(stay)}"] = shown(events)
    return pd.DataFrame(
        {"users": len(own), "show episodes": own.sum()} for own in rows.values()
    ).set_axis(rows)


def main():
    arguments = parser(__doc__, "folder", "congress")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = arguments.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    logs = {name: load(arguments.folder, name) for name in NAMES}
    studies = {
        "times": ("F1 from times alone", from_times),
        "taught": ("F1 on the rest, with half, 100 or 30 episodes known", taught),
        "rivals": ("F1 of other methods, fitted to each user", of_rivals),
    }
    for title, study in (studies[part] for part in studies if part in arguments.only):
        show_by_log(title, pd.DataFrame({name: study(log) for name, log in logs.items()}).T)
    if "tuning" in arguments.only:
        show_by_log("F1 of cutting at the scale that is found", tuning_left_out(logs))
    if "repeatability" in arguments.only:
        show(
            "Congress, between two periods of 28 days",
            pd.DataFrame(repeatability(arguments.congress)),
        )
    if "evidence" in arguments.only:
        show("At the 5% level", evidence(arguments.folder), index=True)


if __name__ == "__main__":
    main()
