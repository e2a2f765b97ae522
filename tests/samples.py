"""Parameters and data that several tests use."""

import numpy as np
import pandas as pd

import jaxclem

EPISODE = ["alpha", "gamma", "mu1", "mu0", "rho1", "rho0"]
PARAMS = {
    **dict(zip(EPISODE, [0.6, 0.5, 0.5, 0.7, 100.0, 150.0], strict=True)),
    "beta": np.array([0.5, -1.0, 1.2, 2.1, 2.0, 2.2, 1.9]),
}
SECOND = 1 / 86400
# For a child process, so that a small cohort has many batches.
SMALL_BATCHES = (
    "from jaxclem.engine import batches; batches.BATCH_BLOCKS = batches._LEAST_BLOCKS = 24; "
)


def random_params(model, rng):
    def draw(p):
        size = p.size or ()
        if p.name == "thread_rho":
            return rng.uniform(5e3, 5e4)
        if p.name in ("rho1", "rho0", "rho"):
            return rng.uniform(5, 60, size)
        if p.rows:
            weights = (
                rng.uniform(0.2, 1, (p.rows, p.rows)) * (1 - np.eye(p.rows))
                if p.rows > 1
                else rng.uniform(0.2, 1, size)
            )
            return weights / weights.sum(-1, keepdims=True)
        low, high = p.link.domain
        return (
            rng.uniform(0.1, 0.9, size)
            if high == 1
            else rng.uniform(0.5, 1.4, size)
            if high < np.inf
            else low + rng.uniform(0.3, 2, size)
            if low >= 0
            else rng.normal(0.3, 1, size)
        )

    return {p.name: draw(p) for p in model.layout.parameters}


def random_history(rng, count=8, days=3.0, kinds=2):
    """Short enough to enumerate, with gaps from seconds to hours."""
    gaps = np.exp(rng.uniform(np.log(5 * SECOND), np.log(1.5), count))
    times = np.cumsum(gaps) * min(1, 0.9 * days / gaps.sum()) + 0.05
    return times, rng.integers(0, kinds, count)


def dated_events(users=3, days=20, seed=1, start="2021-02-03"):
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    found = jaxclem.simulate(
        PARAMS,
        start=start,
        end=end,
        tz="Europe/Berlin",
        n_users=users,
        seed=seed,
        resolution=SECOND,
    )
    return found.assign(
        time=found["time"].dt.round("s"), kind=found["kind"].map({1: "original", 0: "repost"})
    ).drop(columns="parent")


def write(folder, name, contents):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path


def read(source, **options):
    return jaxclem.read_events(source, quiet=True, **options)


def as_rows(frame):
    """Comparable across zones and dtypes."""
    times = frame["time"]
    times = times.dt.tz_convert("UTC").dt.tz_localize(None) if times.dt.tz else times
    return list(zip(frame["user"], times.astype(str), frame["kind"], strict=True))


def boundary_f1(found, true):
    return 2 * np.sum(found & true) / (found.sum() + true.sum())


def starts_of(labelled):
    """Whether each row is the first of its episode. Ties aside, the rows must be in order."""
    return ~labelled["episode_id"].duplicated()
