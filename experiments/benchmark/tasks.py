"""Single measurements. Each runs in a process of its own, and prints one line of JSON."""

import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxclem
from experiments.benchmark.peers import PEERS, enumerated

# About the size of a Congress account: 125 events in 30 days.
TYPICAL = {"alpha": 0.7, "gamma": 0.15, "mu1": 0.4, "mu0": 0.3, "rho1": 300.0, "rho0": 400.0}
DAY = np.array([-0.6, -2.0, -0.2, 1.6, 1.6, 1.6, 0.8])
SPAN = {"start": 0, "end": 30}


def timed(function, repeats=1):
    """The median time, and the cores that it kept busy."""
    runs = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        function()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    seconds, cpu = sorted(runs)[len(runs) // 2]
    return {"seconds": seconds, "cores": cpu / seconds}


def make_cohort(path, users):
    params = {**TYPICAL, "beta": DAY}
    jaxclem.simulate(params, n_users=int(users), seed=0, resolution=1 / 86400, **SPAN).drop(
        columns="parent"
    ).to_parquet(path)


def make_long(path, events):
    """One user, whose pace is raised so that a million events fit in the limit on spans."""
    params = {**TYPICAL, "rho1": 3000.0, "rho0": 4000.0, "beta": DAY + 2.2}
    parts = jaxclem.simulate(
        params, end=100, n_users=int(events) // 3000, seed=0, resolution=1 / 86400
    )
    parts["time"] += 100 * pd.factorize(parts["user"])[0]
    parts[["time", "kind"]].head(int(events)).to_parquet(path)


def ours(path, model="paper", repeats=3):
    """Cold includes importing JAX and compiling, with no cache."""
    events = pd.read_parquet(path)

    def run():
        preset, *switches = model.split(", ")
        chosen = jaxclem.Model() if preset == "paper" else getattr(jaxclem.Model, preset)()
        return jaxclem.fit_many(events, model=chosen, pool="pooled" in switches, **SPAN).table

    cold = timed(run)
    warm = timed(run, int(repeats)) if int(repeats) else {**cold, "seconds": np.nan}
    return {"cold": cold["seconds"], **warm, "GB": peak_gigabytes()}


def without(path, what):
    """The fit with one of its special paths switched off, so that the general one does the job."""
    from jaxclem.estimation.config import Config

    if what == "memoryless":
        Config.is_memoryless = lambda *_: False
    elif what == "screening":
        jaxclem.Model.is_nearly_mixture = False
    else:
        os.environ["JAXCLEM_DEVICE_PATH"] = "1"
    return ours(path, "robust, pooled" if what == "memoryless" else "paper", 1)


def ours_on_cpu(*arguments):
    os.environ["JAX_PLATFORMS"] = "cpu"
    return ours(*arguments)


def machine():
    import jax

    from jaxclem.engine.threads import devices

    versions = {
        "jaxclem": jaxclem.__version__,
        "JAX": jax.__version__,
        "Python": platform.python_version(),
    }
    device = {"platform": devices()[0].platform, "device": devices()[0].device_kind}
    return {**versions, **device, "devices": len(devices()), "cores": os.cpu_count()}


def checks(path):
    events = pd.read_parquet(path)
    cohort = jaxclem.fit_many(events, **SPAN)
    calls = {
        "fit": lambda: jaxclem.fit_many(events, **SPAN).table,
        "goodness_of_fit": cohort.goodness_of_fit,
        "conf_int": cohort.conf_int,
    }
    return {name: [timed(call) for _ in range(2)][1]["seconds"] for name, call in calls.items()}


def device_path(path):
    from experiments.benchmark.device_path import usage

    events = pd.read_parquet(path)
    return usage(lambda: jaxclem.fit_many(events, **SPAN).table)


def one_user(path, accounts=60):
    """Each of ours takes turns with its yardstick. The first turn fills the caches."""
    groups = [own for _, own in pd.read_parquet(path).groupby("user")][:accounts]
    users = [(own["time"].to_numpy(), own["kind"].to_numpy()) for own in groups]
    with tempfile.TemporaryDirectory() as folder:
        groups[0].to_csv(file := f"{folder}/one.csv", index=False)
        environment = os.environ | {"JAXCLEM_CACHE_DIR": folder}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def python(*arguments):
            command = [sys.executable, *arguments]
            return lambda: subprocess.run(command, env=environment, capture_output=True, check=True)

        imports = python("-c", "import jax, pandas; jax.numpy.add(1, 1).block_until_ready()")
        notebook = (
            f"import jaxclem; jaxclem.use_cache(); jaxclem.fit(jaxclem.read_events({file!r}))"
        )
        pairs = {
            "a warm fit, against hmmlearn's": (
                lambda: [jaxclem.fit(*own, **SPAN) for own in users],
                lambda: [PEERS["hmmlearn"](*own) for own in users],
                len(users),
            ),
            "the command, against the imports": (python("-m", "jaxclem", "fit", file), imports, 1),
            "a new process's first fit, likewise": (python("-c", notebook), imports, 1),
        }
        found = []
        for name, (*calls, count) in pairs.items():
            times = np.array([[timed(call)["seconds"] for call in calls] for _ in range(6)])[1:]
            (own, theirs), ratio = np.median(times, 0) / count, np.median(np.divide(*times.T))
            found.append({"work": name, "ours": own, "yardstick": theirs, "ratio": ratio})
    return found


def large(path, pool=""):
    """One timed fit, after a part of the data has compiled everything."""
    events = pd.read_parquet(path)
    options = {**SPAN, "pool": bool(pool)} if "user" in events else {}
    jaxclem.fit_many(events.head(100_000 if options else 10_000), **options).summary()
    found = timed(lambda: jaxclem.fit_many(events, **options).table)
    return {**found, "GB": peak_gigabytes()}


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def peer(path, name, most=1000):
    """Looped over at most `most` users, and scaled to them all. Cold includes its import."""
    groups = pd.read_parquet(path).groupby("user")
    users = [
        (own["time"].to_numpy(), own["kind"].to_numpy())
        for _, (_, own) in zip(range(most), groups, strict=False)
    ]
    first = timed(lambda: PEERS[name](*users[0]))["seconds"]
    found = timed(lambda: [PEERS[name](*own) for own in users])
    seconds = found["seconds"] * len(groups) / len(users)
    return {"cold": first + seconds, "seconds": seconds, "cores": found["cores"]}


def e_step():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    from experiments.benchmark.limit import forward_backward
    from jaxclem.data.reading.read import read
    from jaxclem.data.selection import Scope, select
    from jaxclem.engine import lanes
    from jaxclem.estimation import estep
    from jaxclem.model.blocks import build_blocks
    from jaxclem.model.values import to_free

    model, params, found = jaxclem.Model(), {**TYPICAL, "beta": DAY}, []
    # Users of 63 events fill one block each, so both codes can take a block as a lane.
    size, strip = lanes.TILE, lanes.STRIP
    events = jaxclem.simulate(params, end=60, n_users=size, seed=0).groupby("user").head(63)
    rows = build_blocks(select(read(events).log, Scope()).histories, model).rows
    tile = lanes.Tile(np.int32(size), np.tile(to_free(params, model), (size, 1)), rows)
    terms, structure = estep.tile_terms(model, tile), jax.device_put(rows.structure)
    # numba gets the width of strip that suits it, and is spared turning blocks into lanes.
    strips = {
        width: [
            [np.array(field)[at : at + width].T.copy() for field in (*terms, rows.switch)]
            for at in range(0, size, width)
        ]
        for width in (16, 32, 64, 128)
    }

    def by_us(cap):
        return jax.block_until_ready(
            estep.expectations(model.parts.counts.ageing, cap, False, tile.used, terms, structure)
        )

    def by_numba(cap, width):
        return [forward_backward(*arrays, cap) for arrays in strips[width]]

    for cap in (16, 64):
        np.testing.assert_allclose(
            by_us(cap)[0][0][2:strip], by_numba(cap, 64)[0][1].T[2:strip], atol=1e-7
        )
        calls = [partial(by_us, cap), *(partial(by_numba, cap, width) for width in strips)]
        best = np.min([[timed(call)["seconds"] for call in calls] for _ in range(300)], axis=0)
        mine, limit = np.array([best[0], best[1:].min()]) / rows.gap.size * 1e9
        found.append({"cap": cap, "ours": mine, "numba": limit, "ratio": mine / limit})
    return found


def enumeration():
    model, params, found = jaxclem.Model(hazard="constant"), {**TYPICAL, "beta": [1.0]}, []
    events = jaxclem.simulate(params, model=model, end=1000, seed=0)
    for size in (4, 8, 12, 16, 20):
        times, kinds = events.time[:size].to_numpy(), events.kind[:size].to_numpy()
        end = np.ceil(times[-1])
        # Ours takes many windows at once, so it is timed on a thousand copies.
        many = ((times + end * np.arange(1000)[:, None]).ravel(), np.tile(kinds, 1000))
        calls = (
            lambda times=times, kinds=kinds, end=end: enumerated(params, times, kinds, end)[1],
            lambda many=many, end=end: jaxclem.parent_probabilities(
                params, *many, model=model, start=0, window=end
            ),
        )
        np.testing.assert_allclose(calls[0](), calls[1]()[:size], atol=1e-7)
        slow, fast = (timed(call, 3)["seconds"] for call in calls)
        found.append(
            {
                "events": size,
                "enumeration ms": slow * 1e3,
                "ours ms": fast,
                "ratio": slow * 1e3 / fast,
            }
        )
    return found


def reading(rows=10_000_000):
    import pyarrow as pa
    from pyarrow import csv

    rng = np.random.default_rng(0)
    times = np.datetime_as_string(rng.integers(1.6e9, 1.61e9, rows).astype("M8[s]"), timezone="UTC")
    users = pa.array([f"u{number}" for number in range(50_000)]).take(
        rng.integers(50_000, size=rows)
    )
    kinds = pa.array(["original", "repost"]).take(rng.integers(2, size=rows))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.csv"
        csv.write_csv(
            pa.table({"user": users, "time": times, "kind": kinds}),
            path,
            csv.WriteOptions(quoting_style="none"),
        )
        plain = timed(lambda: pd.to_datetime(pd.read_csv(path)["time"]))["seconds"]
        own = timed(lambda: jaxclem.read_events(path))["seconds"]
    return [{"pandas": plain, "ours": own, "ratio": own / plain}]


def small_files(count=1000):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"u{number}.csv" for number in range(count)]
        for path in paths:
            times = pd.to_datetime(rng.integers(1.6e9, 1.61e9, 50), unit="s")
            pd.DataFrame({"time": times, "kind": rng.integers(2, size=50)}).to_csv(
                path, index=False
            )
        plain = timed(lambda: list(map(pd.read_csv, paths)), 3)["seconds"]
        own = timed(lambda: jaxclem.read_events(folder, quiet=True), 3)["seconds"]
    return [{"pandas": plain, "ours": own, "ratio": own / plain}]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
