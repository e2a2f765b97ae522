"""The time that `label` and the robust preset take. Each task prints one line of JSON."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars

import jaxclem
from experiments.benchmark.peers import polars_rule
from experiments.benchmark.tasks import peak_gigabytes, timed
from experiments.clicks import click_log


def in_turns(calls, rounds):
    """Median seconds, after one turn that compiles.

    The order is shuffled, as a call pays for the memory that the one before it gave back.
    """
    rng, seconds = np.random.default_rng(0), {name: [] for name in calls}
    with contextlib.redirect_stderr(io.StringIO()):
        for _ in range(rounds + 1):
            for name in rng.permutation(list(calls)):
                seconds[name].append(timed(calls[name])["seconds"])
    return {name: np.median(own[1:]) for name, own in seconds.items()}


def make_clicks(path, users):
    """A hundred events for each user."""
    click_log(int(users), 20, 30, spread=0.3, pauses=0.15).drop(columns="visit").to_parquet(path)


def clicks(path, rounds):
    """All take the same Polars frame."""
    events = polars.read_parquet(path)
    calls = {
        "Polars": partial(polars_rule, events, pd.Timedelta("30min")),
        "timeout": partial(jaxclem.label, events, timeout="30min"),
        "unaided": partial(jaxclem.label, events),
    }
    return in_turns(calls, int(rounds))


def rules(path, rounds):
    """The same frame, with a plain timeout, and with every rule."""
    events = pd.read_parquet(path)
    rng, count = np.random.default_rng(0), len(events)
    more = {
        "login": events["user"].mask(rng.random(count) < 0.1),
        "time": events["time"].dt.tz_localize("UTC"),
        "device": "d" + events["user"],
        "site": "shop",
        "kind": rng.choice(["view", "push", "login", "logout"], count, p=[0.8, 0.16, 0.02, 0.02]),
        "campaign": rng.choice(["mail", "ad", ""], count, p=[0.05, 0.05, 0.9]),
        "played_s": rng.integers(0, 60, count),
    }
    label = partial(
        jaxclem.label,
        polars.from_pandas(events.assign(**more)),
        timeout="30min",
        tz="Europe/Berlin",
        user="user",
    )
    boundaries = {
        "opens": "login",
        "closes": "logout",
        "split_on": "campaign",
        "midnight": True,
        "longest": "4h",
    }
    who_and_when = {
        "user": ["login", "site"],
        "anonymous": "device",
        "duration": "played_s",
        "passive": "push",
    }
    calls = {
        "a timeout": label,
        "with the five rules": partial(label, **boundaries),
        "with who and when too": partial(label, **boundaries, **who_and_when),
    }
    return in_turns(calls, int(rounds))


def folders(path, rounds):
    """The command, on one file and on the same rows in a file for each day."""
    events = pd.read_parquet(path)
    with tempfile.TemporaryDirectory() as folder:
        os.mkdir(by_day := f"{folder}/days")
        for day, part in events.groupby(events["time"].dt.floor("D")):
            part.to_parquet(f"{by_day}/{day:%F}.parquet", index=False)
        # A child's own count of its peak would start from this process's.
        code = "import sys; from jaxclem.cli import main; main(sys.argv[1:]); "
        code += "print(open('/proc/self/status').read())"
        peaks = {}

        def label(source, output):
            line = [sys.executable, "-c", code, "label", source, "--output", f"{folder}/{output}"]
            status = subprocess.run(line, capture_output=True, check=True, text=True).stdout
            peaks[output] = int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9

        calls = {
            "one file": partial(label, path, "out.parquet"),
            "by day": partial(label, by_day, "out"),
        }
        return in_turns(calls, int(rounds)) | {"GB by day": peaks["out"]}


def memory(path):
    jaxclem.label(pd.read_parquet(path), quiet=True)
    return peak_gigabytes()


def teaching(path, rounds):
    events = pd.read_parquet(path)
    known = jaxclem.label(events, cutoff="30min", quiet=True)["episode_id"]
    taught = events.assign(known=known.where(events["time"] < 15))
    calls = {
        "label": partial(jaxclem.label, events),
        "label, half taught": partial(jaxclem.label, taught, episode="known"),
    }
    return in_turns(calls, int(rounds))


def command(path, rounds):
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments, cache="warm"):
            environment = os.environ | {"JAXCLEM_CACHE_DIR": f"{folder}/{cache}"}
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
            line = [sys.executable, *arguments]
            return lambda: subprocess.run(line, env=environment, capture_output=True, check=True)

        def report():
            with tempfile.TemporaryDirectory() as out:
                python("-m", "jaxclem", "fit", path, "--model", "robust", "--out", out)()

        label = ("-m", "jaxclem", "label", path, "--output", f"{folder}/labels.csv")
        calls = {
            "importing JAX and pandas": python("-c", "import jax, pandas"),
            "label": python(*label),
            "fit --model robust --out, warm cache": report,
        }
        return in_turns(calls, int(rounds))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
