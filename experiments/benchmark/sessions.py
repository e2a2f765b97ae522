"""The time that `label` and the robust preset take. Each task prints one line of JSON."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxclem
from experiments.benchmark.peers import PEERS, pandas_rule
from experiments.benchmark.tasks import SPAN, peak_gigabytes, timed
from experiments.clicks import click_log


def in_turns(calls, rounds):
    """Median seconds, after one turn that compiles."""
    turns = [[timed(call)["seconds"] for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.median(turns[1:], axis=0), strict=True))


def accounts(path, rounds):
    events, robust = pd.read_parquet(path), jaxclem.Model.robust()
    users = [(own["time"].to_numpy(), own["kind"].to_numpy()) for _, own in events.groupby("user")]
    known = jaxclem.label(events, cutoff="30min")["episode_id"].where(events["time"] < 15)

    def fit(**options):
        return jaxclem.fit_many(events, model=robust, **SPAN, **options).table

    calls = {
        "hmmlearn": lambda: [PEERS["hmmlearn"](*own) for own in users],
        "GaussianMixture": lambda: [PEERS["GaussianMixture"](*own) for own in users],
        "the pandas rule": partial(pandas_rule, events, 1 / 48),
        "label": partial(jaxclem.label, events),
        "label, half taught": partial(jaxclem.label, events.assign(known=known), episode="known"),
        "fit_many, robust": fit,
        "fit_many, robust, 30min": partial(fit, cutoff="30min"),
    }
    return in_turns(calls, int(rounds))


def make_clicks(path, users, even):
    """A hundred events for each user. If `even`, they follow the model, which then decides."""
    habits = {"spread": 0.3} if even else {"spread": 0.3, "pauses": 0.15}
    click_log(int(users), visits=20, days=30, **habits).drop(columns="visit").to_parquet(path)


def clicks(path, rounds):
    events = pd.read_parquet(path)
    found = in_turns({"label": partial(jaxclem.label, events)}, int(rounds))
    found["GB"] = peak_gigabytes()
    rule = partial(pandas_rule, events, pd.Timedelta("30min"))
    return {"events": len(events), **found, **in_turns({"the pandas rule": rule}, int(rounds))}


def apps(path, rounds):
    events = pd.read_csv(path, parse_dates=["time"])
    calls = {
        "without kinds": partial(jaxclem.label, events),
        "with apps": partial(jaxclem.label, events, kind="app"),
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
            "label, warm cache": python(*label),
            "label, first time": python(*label, "--no-cache"),
            "fit --model robust --out, warm cache": report,
        }
        return in_turns(calls, int(rounds))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
