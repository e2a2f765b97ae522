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

PARTS = (
    "congress",
    "simulated",
    "scale",
    "pooled",
    "e_step",
    "enumeration",
    "reading",
    "small_files",
)

OTHERS = ("paper, pooled", "flexible", "flexible, pooled", "robust", "robust, pooled")


def measure(*task):
    command = [sys.executable, "-m", "experiments.benchmark.tasks", *map(str, task)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def in_rounds(tasks, rounds):
    """The tasks take turns, so that a slow spell of the machine does not fall on one alone."""
    return pd.DataFrame(
        {"round": number, "name": name, **measure(*task)}
        for number in range(rounds)
        for name, task in tasks.items()
    ).set_index(["round", "name"])


def spread(ratios):
    return f"{ratios.median():.1f} ({ratios.min():.1f} to {ratios.max():.1f})"


def against_peers(title, path, rounds, repeats, others=()):
    tasks = {"jaxclem": ("ours", path, "paper", repeats)}
    tasks.update({name: ("peer", path, name) for name in PEERS})
    tasks.update({f"jaxclem, {model}": ("ours", path, model, 1) for model in others})
    runs = in_rounds(tasks, rounds).rename(columns={"seconds": "warm"})
    table = runs.groupby("name", sort=False).median()
    for column in ("cold", "warm") if repeats else ("cold",):
        ratios = runs[column] / runs[column].xs("jaxclem", level="name")
        table[f"{column} ratio"] = ratios.groupby("name").agg(spread)
    show(f"{title} (median seconds; the peers fit other models)", table, 2, index=True)


def october(source, path):
    events = jaxclem.read_events(source, quiet=True)
    events["time"] = (events["time"] - pd.Timestamp(OCTOBER["start"], tz=NEW_YORK)) / pd.Timedelta(
        days=1
    )
    events[events["time"].between(0, 30, "left")].groupby("user").filter(
        lambda own: len(own) >= 30
    ).to_parquet(path, index=False)


def scaling(folder, rounds, pool=""):
    sizes = [("make_cohort", "users", 10_000), ("make_long", "events", 100_000)]
    for maker, unit, small in sizes[: 1 if pool else 2]:
        tasks = {}
        for size in (small, 10 * small):
            measure(maker, path := folder / f"{size}-{unit}.parquet", size)
            tasks[f"{size:,} {unit}"] = ("large", path, pool)
        runs = in_rounds(tasks, rounds)
        few, many = (runs["seconds"].xs(name, level="name") for name in tasks)
        table = runs.groupby("name", sort=False).agg({"seconds": "median", "GB": "max"})
        show(f"Ten times the {unit}: {spread(many / few)} times as long", table, 2, index=True)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("congress", nargs="?", help="congress_2020.csv; skipped if not given")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--rounds", type=int, default=3, help="of each comparison")
    arguments = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.parquet"
        if "congress" in arguments.only and arguments.congress:
            october(arguments.congress, path)
            against_peers("728 Congress accounts", path, arguments.rounds, 3, others=OTHERS)
        for users in (1714, 20_000) if "simulated" in arguments.only else ():
            measure("make_cohort", path, users)
            repeats = 3 if users < 5000 else 0
            against_peers(f"{users:,} simulated users", path, arguments.rounds, repeats)
        if "scale" in arguments.only:
            scaling(Path(folder), arguments.rounds)
        if "pooled" in arguments.only:
            scaling(Path(folder), arguments.rounds, "pooled")
    titles = {
        "e_step": "E-step (ns a row, one core)",
        "enumeration": "One window",
        "reading": "Ten million CSV rows (seconds)",
        "small_files": "A folder of 1,000 small files (seconds)",
    }
    for part, title in titles.items():
        if part in arguments.only:
            show(title, pd.DataFrame(measure(part)), 2)


if __name__ == "__main__":
    main()
