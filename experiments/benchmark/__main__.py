"""Time jaxclem, with its defaults, against its peers and its own limits."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import jaxclem
from experiments.benchmark.peers import PEERS
from experiments.common import NEW_YORK, OCTOBER, parser, show

PARTS = ("congress", "simulated", "scale", "e_step", "enumeration", "reading")


def measure(*task):
    command = [sys.executable, "-m", "experiments.benchmark.tasks", *map(str, task)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def against_peers(title, path, repeats, flexible=False):
    rows = {"jaxclem": measure("ours", path, "paper", repeats)}
    rows.update({name: measure("peer", path, name) for name in PEERS})
    if flexible:
        rows["jaxclem, flexible"] = measure("ours", path, "flexible", repeats)
    table = pd.DataFrame(rows).T.rename(columns={"seconds": "warm"})
    for name in ("cold", "warm"):
        table[f"{name} ratio"] = table[name] / table.loc["jaxclem", name]
    show(f"{title} (seconds; the peers fit other models)", table, 2, index=True)
    return rows["jaxclem"]


def october(source, path):
    events = jaxclem.read_events(source, quiet=True)
    events["time"] = (events["time"] - pd.Timestamp(OCTOBER["start"], tz=NEW_YORK)) / pd.Timedelta(
        days=1
    )
    events[events["time"].between(0, 30, "left")].groupby("user").filter(
        lambda own: len(own) >= 30
    ).to_parquet(path, index=False)


def scaling(path):
    rows = {}
    for maker, sizes in (("make_cohort", (10_000, 100_000)), ("make_long", (100_000, 1_000_000))):
        for size in sizes:
            measure(maker, path, size)
            rows[f"{size:,} {'users' if maker == 'make_cohort' else 'events, one user'}"] = measure(
                "large", path
            )
    table = pd.DataFrame(rows).T
    show(
        "Ten times the data",
        table.assign(ratio=(table["seconds"] / table["seconds"].shift()).where([False, True] * 2)),
        2,
        index=True,
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("congress", nargs="?", help="congress_2020.csv; skipped if not given")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.parquet"
        if "congress" in arguments.only and arguments.congress:
            october(arguments.congress, path)
            against_peers("728 Congress accounts", path, 4, flexible=True)
        for users in (1714, 20_000) if "simulated" in arguments.only else ():
            measure("make_cohort", path, users)
            against_peers(f"{users:,} simulated users", path, 2 if users < 5000 else 0)
        if "scale" in arguments.only:
            scaling(path)
    titles = {
        "e_step": "E-step (ns a row, one core)",
        "enumeration": "One window",
        "reading": "Ten million CSV rows (seconds)",
    }
    for part, title in titles.items():
        if part in arguments.only:
            show(title, pd.DataFrame(measure(part)), 2)


if __name__ == "__main__":
    main()
