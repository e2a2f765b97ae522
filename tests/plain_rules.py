"""The rules of sessions as a plain loop, and logs on which to try them."""

import itertools

import numpy as np
import pandas as pd

ZONE = "Europe/Berlin"
NAMES = {name: name for name in "user site device time kind played campaign".split()}
HOSTILE = {name: f"{name}\"; DROP TABLE events; --'`\\ é" for name in NAMES}
WORDS = {word: word for word in "ann bob cy push login logout view".split()}
HOSTILE_WORDS = {word: f"{word}'); DROP TABLE events; --\"\\|%{{x}}\\'" for word in WORDS}


def options_for(names=NAMES, words=WORDS):
    return {
        "user": [names["user"], names["site"]],
        "anonymous": names["device"],
        "duration": names["played"],
        "passive": [words["push"]],
        "opens": [words["login"]],
        "closes": [words["logout"]],
        "split_on": [names["campaign"]],
        "midnight": True,
        "longest": "50min",
    }


def combinations(options):
    for kept in itertools.product([False, True], repeat=len(options)):
        yield dict(itertools.compress(options.items(), kept))


def random_log(seed, names=NAMES, words=WORDS, count=120):
    """Shuffled rows around a midnight and a change of the clocks, with ties and missing values."""
    rng = np.random.default_rng(seed)
    start = pd.Timestamp(["2026-03-28 21:00", "2026-10-24 22:00"][seed % 2], tz=ZONE)

    def drawn(values, chances=None):
        return rng.choice(np.array([words.get(v, v) for v in values], object), count, p=chances)

    user = drawn(["ann", "bob", "cy", None], [0.4, 0.25, 0.1, 0.25])
    columns = {
        "user": user,
        "site": np.where(pd.isna(user), None, drawn(["a", None], [0.9, 0.1])),
        "device": drawn(["d1", "d2", "ann", "d4", None], [0.5, 0.4, 0.02, 0.02, 0.06]),
        "time": start + pd.to_timedelta(5 * rng.integers(0, 100, count), "min"),
        "kind": drawn(["view", "push", "login", "logout", None], [0.6, 0.22, 0.07, 0.07, 0.04]),
        "played": pd.to_timedelta(
            rng.choice([0, 5, 45, np.nan], count, p=[0.4, 0.3, 0.1, 0.2]), "min"
        ),
        "campaign": drawn(["x", "y", None], [0.25, 0.1, 0.65]),
    }
    return pd.DataFrame({names[name]: values for name, values in columns.items()}).assign(
        row=range(count)
    )


def _users(rows, user, anonymous):
    keys = [tuple(row[name] for name in np.atleast_1d(user)) for row in rows]
    keys = [key if any(key) else None for key in keys]
    for at, row in enumerate(rows):
        if keys[at] or not (anonymous and row[anonymous]):
            yield keys[at]
            continue
        nearest = [*range(at, len(rows)), *range(at, -1, -1)]
        seen = (keys[other] for other in nearest if rows[other][anonymous] == row[anonymous])
        yield next(filter(None, seen), f"anonymous {row[anonymous]}")


def by_loop(
    log,
    timeout,
    user="user",
    anonymous=None,
    duration=None,
    passive=(),
    opens=(),
    closes=(),
    split_on=(),
    midnight=False,
    longest=None,
):
    """Return each row's user, episode number and reason for a start, in the log's order."""
    rows = log.astype(object).where(log.notna(), None).to_dict("records")
    rows.sort(key=lambda row: row["time"])
    timeout, longest = pd.Timedelta(timeout), longest and pd.Timedelta(longest)
    states, found = {}, {}
    for row, who in zip(rows, _users(rows, user, anonymous), strict=True):
        time, last = row["time"], states.get(who)
        found[row["row"]] = None, None, None
        if who is None:
            continue
        over = {"first": last is None} | (last and {
            "gap": time - last["until"] > timeout,
            "opens": row["kind"] in opens,
            "closes": last["kind"] in closes,
            "split_on": any(row[c] and last["values"].get(c, row[c]) != row[c] for c in split_on),
            "midnight": midnight and time.date() != last["time"].date(),
            "longest": longest and time > last["limit"],
        } or {})  # fmt: skip
        if row["kind"] in passive:
            if not any(ends for reason, ends in over.items() if reason != "split_on"):
                found[row["row"]] = who, last["number"], None
            continue
        reason = next((reason for reason, ends in over.items() if ends), None)
        state = states.setdefault(who, {"number": 0, "until": time, "values": {}})
        if longest and reason not in (None, "longest"):
            state["limit"] = time + longest
        while longest and time > state["limit"]:
            state["limit"] += longest
        state["number"] += reason is not None
        state["until"] = max(
            state["until"], time + ((duration and row[duration]) or pd.Timedelta(0))
        )
        state["values"] |= {column: row[column] for column in split_on if row[column]}
        state |= {"kind": row["kind"], "time": time}
        found[row["row"]] = who, state["number"], reason
    return [found[row] for row in log["row"]]
