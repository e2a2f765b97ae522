"""Score `label` on logs whose episodes were recorded, beside the usual methods."""

import contextlib
import io
import logging
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import DAYTIME, parser, show
from experiments.episodes import rivals, scores, simulated
from experiments.episodes.logs import NAMES, load
from experiments.episodes.scores import by_user

ROBUST = jaxclem.Model.robust()
PERIODS = (("2020-09-20", "2020-10-18"), ("2020-10-18", "2020-11-15"))
PARTS = ("times", "constants", "taught", "rivals", "simulated", "repeatability", "evidence")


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
        "robust, a timeout of 30 minutes": partial(fitted, model=ROBUST, timeout="30min"),
        "robust, given 30 minutes": partial(fitted, model=ROBUST, cutoff="30min"),
        "robust": partial(fitted, model=ROBUST),
        "the paper's model": fitted,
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
        "times": ("F1 from times alone", scores.from_times),
        "taught": ("F1 on the rest, with half, 100 or 30 episodes known", scores.taught),
        "rivals": ("F1 of other methods, fitted to each user", scores.of_fitted_rivals),
    }
    for title, study in (studies[part] for part in studies if part in arguments.only):
        show_by_log(title, pd.DataFrame({name: study(log) for name, log in logs.items()}).T)
    if "constants" in arguments.only:
        show("Mean F1, with each constant varied", scores.constants(logs.values()), index=True)
    if "simulated" in arguments.only:
        with contextlib.redirect_stderr(io.StringIO()):
            ratios = simulated.visit_counts()
        within = (np.abs(ratios - 1) <= 0.05).sum()
        print(
            f"\n{within} of {len(ratios)} click logs within 5%; {ratios.min():.2f} to "
            f"{ratios.max():.2f}"
        )
        for size in ((1, 30), (1, 1000), (20, 30), (200, 100)):
            print(
                f"Noise of {size[0]} users, {size[1]} events each: "
                f"{simulated.false_levels(*size):.1%}"
            )
    if "repeatability" in arguments.only:
        show(
            "Congress, between two periods of 28 days",
            pd.DataFrame(repeatability(arguments.congress)),
        )
    if "evidence" in arguments.only:
        show("At the 5% level", evidence(arguments.folder), index=True)


if __name__ == "__main__":
    main()
