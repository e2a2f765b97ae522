"""`Cohort.effects` beside the fit that it follows. Prints one line of JSON. It needs Linux."""

import json
import re
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxclem
from experiments.benchmark.tasks import timed
from experiments.clicks import click_log
from experiments.effects import DESIGNS


def gigabytes(field):
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e9


def measured(call):
    Path("/proc/self/clear_refs").write_text("5")  # which forgets the earlier peak
    before = gigabytes("VmRSS")
    return {"seconds": timed(call)["seconds"], "GB more": gigabytes("VmHWM") - before}


def measure(users):
    """Each user has about 100 events in 90 days."""
    events = click_log(int(users), 20, 90)[["user", "time"]]
    fit = partial(jaxclem.fit_many, events, model=jaxclem.Model.robust(), timeout="30min")
    cohorts = []
    found = {"the fit": measured(lambda: cohorts.append(fit()))}
    days = pd.date_range(events["time"].min().floor("D"), periods=90)
    for design in DESIGNS:
        table = design(events["user"].unique(), days, np.random.default_rng(0))
        found[design.__name__] = measured(partial(cohorts[0].effects, table))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(*sys.argv[1:])))
