"""The logs whose episodes were recorded, and how a division of them is scored."""

import numpy as np
import pandas as pd

PEOPLE = ("phone", "tutor", "blackboard", "zooniverse", "deeds_labs", "elite_dangerous")  # dated
NAMES = (
    *PEOPLE,
    *("retina", "badminton", "bus_trips", "jazz_phrases", "keystrokes"),
    *("speech_rhapsodie", "tennis_games"),
)
FEWEST_EVENTS = 30  # users with fewer are not scored


def load(folder, name):
    """With `gap` in seconds, which is missing for each user's first event, and the truth."""
    log = pd.read_csv(folder / f"{name}.csv").rename(columns={"app": "kind"})
    dated = log["time"].dtype != float
    log["time"] = pd.to_datetime(log["time"], format="ISO8601") if dated else log["time"] / 86400
    gaps = log.groupby("user")["time"].diff()
    return log.assign(
        gap=gaps.dt.total_seconds() if dated else gaps * 86400,
        starts=log["episode"] != log["episode"].shift(),
        scored=gaps.notna() & (log.groupby("user")["user"].transform("size") >= FEWEST_EVENTS),
    )


def f1(log, starts, among=True):
    """Of finding episodes' first events."""
    scored = log["scored"] & among
    true, found = log["starts"][scored], np.asarray(starts)[scored]
    return 2 * (true & found).sum() / (true.sum() + found.sum())


def best_cut(log, among=True):
    """The cut-off in seconds with the highest F1; of several, the middle one."""
    rows = log[log["scored"] & among].sort_values("gap")
    cuts = np.geomspace(0.01, 86400, 800)
    below = np.searchsorted(rows["gap"], cuts, "right")
    missed = np.append(0, np.cumsum(rows["starts"]))[below]
    total = rows["starts"].sum()
    scores = 2 * (total - missed) / (total + len(rows) - below)
    return np.exp(np.median(np.log(cuts[scores == scores.max()])))


def first_half(log):
    """The episodes that open in the first half of each user's events."""
    users = log.groupby("user")["user"]
    early = users.cumcount() < users.transform("size") / 2
    return early.groupby([log["user"], log["starts"].cumsum()]).transform("first")


def random_runs(log, runs, seed):
    """So many runs of five episodes."""
    number = (log["starts"] | log["gap"].isna()).cumsum()
    firsts = np.random.default_rng(seed).choice(
        number.max() // 5, min(runs, number.max() // 10), False
    )
    return ((number - 1) // 5).isin(firsts)


def untouched(known):
    """The gaps that touch no known event."""
    return ~known & ~known.shift(fill_value=False)
