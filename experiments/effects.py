"""Placebos and planted effects on real logs: whether `Cohort.effects` can be believed."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxclem

OUTCOMES = ["episodes_per_day", "episode_size", "episode_minutes"]
PLANTED = np.array([0.9, 1.2, 0.8])
DAY = pd.Timedelta(days=1)


def divided(events, days):
    """The effects need only the division, so nobody is fitted."""
    span = {"start": days[0], "end": days[-1] + DAY}
    return jaxclem.fit_many(events, timeout="30min", min_events=10**9, **span)


def groups(users, days, rng):
    return pd.DataFrame({"user": users, "treated": rng.random(len(users)) < 0.5})


def random_days(users, days, rng):
    return pd.DataFrame({"start": days, "end": days + DAY, "treated": rng.random(len(days)) < 0.5})


def _middle(days):
    return days[len(days) // 4 : 3 * len(days) // 4]


def own_dates(users, days, rng):
    chosen = rng.permutation(users)[: len(users) // 2]
    return pd.DataFrame(
        {"user": chosen, "start": rng.choice(_middle(days), len(chosen)), "treated": True}
    )


def one_date(users, days, rng):
    return pd.DataFrame({"start": [rng.choice(_middle(days))], "treated": True})


DESIGNS = [groups, random_days, own_dates, one_date]


def is_treated(table, user, start):
    """For episodes, by their users and their starts."""
    if "user" not in table:
        at = table["start"].searchsorted(start, "right") - 1
        return table["treated"].to_numpy()[at] & (at >= 0)
    own = table.set_index("user").reindex(user)
    treated = (own["treated"] == 1).to_numpy()
    return treated & (own["start"].to_numpy() <= start.to_numpy()) if "start" in own else treated


def planted(events, table, rng):
    """Treated episodes are dropped, shortened, and have some events twice."""
    treated = is_treated(table, events["user"], events["began"])
    kept = rng.random(events["episode"].max() + 1)[events["episode"]] < PLANTED[0]
    shortened = events["began"] + ((events["time"] - events["began"]) * PLANTED[2]).dt.floor("ms")
    events = events.assign(time=events["time"].mask(treated, shortened))[["user", "time"]]
    twice = treated & kept & (rng.random(len(events)) < PLANTED[1] - 1)
    return pd.concat([events[kept | ~treated], events[twice]])


def bootstrap_widths(by_user, table, rng, replicates=1000):
    """Of 95% intervals for the log ratios of two groups, from users drawn with replacement."""
    episodes = by_user.reindex(table["user"], fill_value=0).to_numpy()
    totals = np.column_stack([np.ones(len(table)), episodes])
    weights = rng.multinomial(len(table), np.full(len(table), 1 / len(table)), replicates)
    sums = [
        np.log(weights * side @ totals)
        for side in (table["treated"].to_numpy(), ~table["treated"].to_numpy())
    ]
    logs = (sums[0] - sums[1])[:, [1, 2, 3]] - (sums[0] - sums[1])[:, [0, 1, 1]]
    return np.ptp(np.quantile(logs, [0.025, 0.975], axis=0), axis=0)


def read(path):
    """Return the events on the wall clock, each with its episode and when that began."""
    events = pd.read_csv(path, usecols=["user", "time"], dtype=str)
    events["time"] = pd.to_datetime(events["time"].str[:19])
    events = events.sort_values(["user", "time"], ignore_index=True)
    starts = ~(events.groupby("user")["time"].diff() <= pd.Timedelta("30min"))
    events["episode"] = starts.cumsum()
    return events.assign(began=events["time"].where(starts).ffill())


def study(events, design, replicates, rng):
    users = events["user"].unique()
    days = pd.date_range(events["time"].min().floor("D"), events["time"].max().floor("D"))
    cohort = divided(events[["user", "time"]], days)
    tables = [design(users, days, rng) for _ in range(replicates)]
    placebos = pd.concat(map(cohort.effects, tables))
    row = {"placebos significant": _share(placebos, placebos["p_value"] < 0.05)}
    if design is one_date:
        return row | {"cautioned": _share(placebos, placebos["note"].str.contains("trend"))}
    if design is groups:
        by_user = _by_user(events)
        widths = np.log(placebos["upper"] / placebos["lower"])
        widths /= np.ravel([bootstrap_widths(by_user, table, rng) for table in tables])
        row["width over the bootstrap's"] = _share(placebos, widths)
    found = pd.concat(divided(planted(events, t, rng), days).effects(t) for t in tables)
    truth = np.tile(PLANTED, replicates)
    return row | {
        "found over planted": np.exp(_share(found, np.log(found["ratio"] / truth))),
        "covered": _share(found, (found["lower"] <= truth) & (truth <= found["upper"])),
        "planted significant": _share(found, found["p_value"] < 0.05),
    }


def _by_user(events):
    episodes = events.groupby("episode").agg(
        user=("user", "first"), size=("time", "size"), first=("time", "min"), last=("time", "max")
    )
    episodes["minutes"] = (episodes["last"] - episodes["first"]).dt.total_seconds() / 60
    return episodes.assign(number=1).groupby("user")[["number", "size", "minutes"]].sum()


def _share(effects, values):
    return values.groupby(effects["outcome"].to_numpy()).mean()[OUTCOMES]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", type=Path, help="CSV files of user and ISO time")
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxclem.JaxclemWarning)
    for path in arguments.logs:
        events = read(path)
        for design in DESIGNS:
            rows = study(events, design, arguments.replicates, np.random.default_rng(0))
            print(f"\n{path.name}, {design.__name__}\n{pd.DataFrame(rows).T.round(3)}", flush=True)


if __name__ == "__main__":
    main()
