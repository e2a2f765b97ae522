"""Time jaxclem, with its defaults, against its peers and its own limits."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import jaxclem
from experiments.benchmark.peers import PEERS
from experiments.common import NEW_YORK, OCTOBER, parser, show

PARTS = (
    "sessions",
    "clicks",
    "rules",
    "folders",
    "effects",
    "congress",
    "gradient",
    "first_calls",
    "gpu",
    "presets",
    "one_user",
    "device_path",
    "special_paths",
    "simulated",
    "scale",
    "pooled",
    "e_step",
    "enumeration",
    "reading",
    "small_files",
)

OTHERS = (
    "paper, pooled",
    "robust, pooled",
    "flexible",
    "flexible, pooled",
    "predictive, pooled",
)


def measure(*task, module="tasks", **variables):
    command = [sys.executable, "-m", f"experiments.benchmark.{module}", *map(str, task)]
    environment = os.environ | {"JAXCLEM_CACHE_DIR": "", "JAX_COMPILATION_CACHE_DIR": ""}
    found = subprocess.check_output(command, text=True, env=environment | variables)
    return json.loads(found.splitlines()[-1])


def in_rounds(tasks, rounds, **how):
    """The tasks take turns, so that a slow spell of the machine does not fall on one alone."""
    return pd.DataFrame(
        {"round": number, "name": name, **measure(*task, **how)}
        for number in range(rounds)
        for name, task in tasks.items()
    ).set_index(["round", "name"])


def spread(ratios):
    return f"{ratios.median():.1f} ({ratios.min():.1f} to {ratios.max():.1f})"


def against_peers(title, path, rounds, repeats, gpu):
    tasks = {"jaxclem": ("ours", path, "paper", repeats)}
    tasks.update({name: ("peer", path, name) for name in PEERS})
    if gpu:
        tasks["jaxclem, on the CPU"] = ("ours_on_cpu", path, "paper", repeats)
    runs = in_rounds(tasks, rounds).rename(columns={"seconds": "warm"})
    table = runs.groupby("name", sort=False).median()
    for column in ("cold", "warm") if repeats else ("cold",):
        ratios = runs[column] / runs[column].xs("jaxclem", level="name")
        table[f"{column} ratio"] = ratios.groupby("name").agg(spread)
    show(f"{title} (median seconds; the peers fit other models)", table, 2, index=True)


def gradients(path, rounds, **variables):
    tasks = {"jaxclem": ("ours", 728), "dynamax": ("dynamax", 728), "jaxclem, 8 users": ("ours", 8)}
    tasks = {name: (path, *task) for name, task in tasks.items()}
    runs = in_rounds(tasks, rounds, module="gradient", **variables)
    table = runs.groupby("name", sort=False).median()
    for column in runs:
        ratios = runs[column].xs("jaxclem", level="name") / runs[column]
        table[f"ours over it, {column}"] = ratios.groupby("name").median()
    show("The value and gradient for 728 accounts (median seconds)", table, 3, index=True)


def first_calls(path, rounds, **variables):
    tasks = {
        "Model()": ("ours", path, "paper", 3),
        "Model.robust()": ("ours", path, "robust, pooled", 3),
        "hmmlearn": ("peer", path, "hmmlearn"),
    }
    runs = in_rounds(tasks, rounds, **variables).rename(columns={"seconds": "warm"})[
        ["cold", "warm"]
    ]
    table = runs.groupby("name", sort=False).median()
    for column in runs:
        ratios = runs[column].xs("hmmlearn", level="name") / runs[column]
        table[f"times as fast, {column}"] = ratios.groupby("name").agg(spread)
    show("Fitting 728 accounts in a new process (median seconds)", table, 2, index=True)


def host_share(path):
    found = measure("device_path", path, JAXCLEM_DEVICE_PATH="1", JAXCLEM_THREADS="1")
    show("The path for other devices", pd.DataFrame([found]))


def on_congress(path, parts, rounds, gpu):
    if "congress" in parts:
        against_peers("728 Congress accounts", path, rounds, 3, gpu)
        runs = in_rounds({"seconds": ("checks", path)}, rounds).groupby("name").median()
        show("Their checks, warm", runs, 2)
    if "gradient" in parts:
        gradients(path, rounds)
    if "first_calls" in parts:
        first_calls(path, rounds)
    if "gpu" in parts and gpu:
        for platform in ("cuda", "cpu"):
            print(f"\nOn the platform {platform}")
            gradients(path, rounds, JAX_PLATFORMS=platform)
            first_calls(path, rounds, JAX_PLATFORMS=platform)
        host_share(path)
    elif "gpu" in parts:
        print("\nThere is no GPU, so that part is left out.")
    if "presets" in parts:
        runs = in_rounds({model: ("ours", path, model, 1) for model in ("paper", *OTHERS)}, rounds)
        show("The presets on them", runs.groupby("name", sort=False).median(), 2, index=True)
    if "one_user" in parts:
        show("One account (median seconds)", pd.DataFrame(measure("one_user", path)))
    if "device_path" in parts:
        host_share(path)
    if "special_paths" in parts:
        tasks = {
            "paper": ("ours", path, "paper", 3),
            "without the host's loop": ("without", path, "host"),
            "without screening": ("without", path, "screening"),
            "robust": ("ours", path, "robust, pooled", 3),
            "without the memoryless estimator": ("without", path, "memoryless"),
        }
        runs = in_rounds(tasks, rounds).groupby("name", sort=False).median()
        show("What the special paths save", runs, 2, index=True)


def beside(title, seconds, yardstick):
    table = pd.DataFrame({"seconds": seconds})
    table[f"over {yardstick}"] = table["seconds"] / seconds[yardstick]
    table["its inverse"] = seconds[yardstick] / table["seconds"]
    show(title, table, 2, index=True)


def sessions(congress, accounts, rounds):
    task = partial(measure, module="sessions")
    beside("Labelling 728 Congress accounts, warm", task("teaching", accounts, rounds), "label")
    beside(
        "The command on all of Congress",
        task("command", congress, rounds),
        "importing JAX and pandas",
    )


def click_logs(path, rounds):
    task, rows = partial(measure, module="sessions"), {}
    for users in (10_000, 100_000):
        task("make_clicks", path, users)
        seconds = task("clicks", path, 3 * rounds)
        ratios = {f"{name} ratio": own / seconds["Polars"] for name, own in seconds.items()}
        rows[100 * users] = {**seconds, **ratios, "GB": task("memory", path)}
    table = pd.DataFrame(rows).T.drop(columns="Polars ratio")
    show("Labelling so many simulated clicks, warm (seconds)", table, 2, index=True)


def folders(path, rounds):
    task, rows = partial(measure, module="sessions"), {}
    for users in (10_000, 100_000):
        task("make_clicks", path, users)
        rows[100 * users] = task("folders", path, rounds)
    table = pd.DataFrame(rows).T.assign(ratio=lambda own: own["by day"] / own["one file"])
    show("The command on so many clicks (seconds)", table, 2, index=True)


def effects(rounds):
    runs = pd.concat(pd.DataFrame(measure(100_000, module="effects")).T for _ in range(rounds))
    table = runs.groupby(level=0, sort=False).agg({"seconds": "median", "GB more": "max"})
    show("Effects for 100,000 users over 90 days", table, 2, index=True)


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
    machine = measure("machine")
    show("This machine", pd.DataFrame([machine]))
    gpu = machine["platform"] != "cpu"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.parquet"
        if arguments.congress:
            october(arguments.congress, path)
            if "sessions" in arguments.only:
                sessions(arguments.congress, path, arguments.rounds)
            on_congress(path, arguments.only, arguments.rounds, gpu)
        if "clicks" in arguments.only:
            click_logs(path, arguments.rounds)
        if "rules" in arguments.only:
            measure("make_clicks", path, 10_000, module="sessions")
            beside(
                "A million clicks",
                measure("rules", path, 3 * arguments.rounds, module="sessions"),
                "a timeout",
            )
        if "folders" in arguments.only:
            folders(path, arguments.rounds)
        if "effects" in arguments.only:
            effects(arguments.rounds)
        for users in (1714, 20_000) if "simulated" in arguments.only else ():
            measure("make_cohort", path, users)
            repeats = 3 if users < 5000 else 0
            against_peers(f"{users:,} simulated users", path, arguments.rounds, repeats, gpu)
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
            show(title, pd.DataFrame(measure(part, JAX_PLATFORMS="cpu")), 2)


if __name__ == "__main__":
    main()
