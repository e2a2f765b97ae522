"""Score the robust model on logs whose episodes were recorded, beside the usual methods."""

import logging
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import DAYTIME, parser, show
from experiments.episodes import rivals

ROBUST = jaxclem.Model.robust()
PERIODS = (("2020-09-20", "2020-10-18"), ("2020-10-18", "2020-11-15"))
PARTS = ("logs", "kinds", "repeatability", "evidence")


def load(folder, name):
    """With `gap` in seconds, which is missing for each user's first event, and the truth."""
    log = pd.read_csv(folder / f"{name}.csv")
    dated = log["time"].dtype != float
    log["time"] = pd.to_datetime(log["time"]) if dated else log["time"] / 86400
    gaps = log.groupby("user")["time"].diff()
    return log.assign(
        gap=gaps.dt.total_seconds() if dated else gaps * 86400,
        starts=log["episode"] != log["episode"].shift(),
    )


def scores(log, chance, starts=None):
    """F1 for episodes' first events; the median error in a user's mean size; and calibration."""
    later, starts = log["gap"].notna(), chance > 0.5 if starts is None else starts
    true, found = log["starts"][later], starts[later]
    counts = pd.DataFrame({"true": true, "found": found}).groupby(log["user"]).sum() + 1
    soft = chance[later].between(0, 1, "neither").any()
    return {
        "F1": 2 * (true & found).sum() / (true.sum() + found.sum()),
        "size error": (counts["true"] / counts["found"] - 1).abs().median(),
        "true if over 0.95": true[chance[later] > 0.95].mean() if soft else np.nan,
        "Brier": ((chance[later] - true) ** 2).mean(),
    }


def by_user(log, method):
    gaps = log.dropna(subset="gap").groupby("user")["gap"]
    return gaps.transform(lambda own: method(own.to_numpy())).reindex(log.index)


def labelled(log, columns=(), model=ROBUST, **options):
    labels = jaxclem.fit_many(log[["user", "time", *columns]], model=model, **options).labels()
    starts = labels["episode"].fillna(-1).diff().ne(0).fillna(True).astype(bool)
    return pd.DataFrame({"chance": labels["parent_probability"], "starts": starts})


def ours(log, columns=(), **options):
    return scores(log, **labelled(log, columns, **options))


def best_cut(log):
    cuts = np.geomspace(0.01, 86400, 400)
    return cuts[np.argmax([scores(log, rivals.cut(log["gap"], cut))["F1"] for cut in cuts])]


def on_log(log, spikes):
    best = best_cut(log)
    rows = {
        "robust": ours(log),
        "the paper's model": ours(log, model=None, start="first", end="last"),
    }
    for name, seconds in (("a third of the best", best / 3), ("three times the best", best * 3)):
        rows[f"robust, given {name}"] = ours(log, cutoff=seconds / 86400)
        rows[f"cut at {name}"] = scores(log, rivals.cut(log["gap"], seconds))
    methods = {
        "cut at 30 minutes": partial(rivals.cut, seconds=1800),
        f"cut at the best, {best:.3g} s": partial(rivals.cut, seconds=best),
        "mixture": rivals.mixture,
        "HMM": rivals.hmm,
        **({"MaxInterval": rivals.max_interval} if spikes else {}),
    }
    return rows | {name: scores(log, by_user(log, method)) for name, method in methods.items()}


def with_kinds(log):
    """Each half of the users is judged given the other half's episodes."""
    log, odd = log.assign(kind=log["app"]), pd.factorize(log["user"])[0] % 2 == 1
    rows = {"apps": ours(log, ["kind"]), "apps, given 1 minute": ours(log, ["kind"], cutoff="1min")}
    for name, cutoff in (("apps, half known", None), ("apps, half known, given 1 minute", "1min")):
        halves = [
            labelled(
                log.assign(known=log["episode"].mask(own)),
                ["kind", "known"],
                episode="known",
                cutoff=cutoff,
            )[own]
            for own in (odd, ~odd)
        ]
        rows[name] = scores(log, **pd.concat(halves).sort_index())
        rows[name]["each half"] = " ".join(
            f"{scores(log.loc[h.index], **h)['F1']:.3f}" for h in halves
        )
    cuts = np.where(odd, best_cut(log[~odd]), best_cut(log[odd]))
    return rows | {"cut tuned on the other half": scores(log, rivals.cut(log["gap"], cuts))}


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
    for name in ("phone", "tutor", "retina") if "logs" in arguments.only else ():
        rows = on_log(load(arguments.folder, name), spikes=name == "retina")
        show(name, pd.DataFrame(rows).T, index=True)
    if "kinds" in arguments.only:
        show("phone", pd.DataFrame(with_kinds(load(arguments.folder, "phone"))).T, index=True)
    if "repeatability" in arguments.only:
        show(
            "Congress, between two periods of 28 days",
            pd.DataFrame(repeatability(arguments.congress)),
        )
    if "evidence" in arguments.only:
        show("At the 5% level", evidence(arguments.folder), index=True)


if __name__ == "__main__":
    main()
