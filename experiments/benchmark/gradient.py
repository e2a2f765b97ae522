"""A cohort's log likelihood and its gradient under one `jit`. Prints one line of JSON."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments.benchmark.tasks import SPAN, timed
from jaxclem import functional as jf


def ours(events):
    batch = jf.pack(events, **SPAN)
    return lambda params, batch: jf.log_likelihood(params, batch).sum(), jf.initial(batch), batch


def dynamax(events):
    """Two normal states for the log gaps, with every user padded to the longest."""
    from dynamax.hidden_markov_model import hmm_filter

    logs = [np.log(np.diff(np.sort(own)) + 4e-6) for _, own in events.groupby("user")["time"]]
    seen = np.arange(max(map(len, logs))) < np.array(list(map(len, logs)))[:, None]
    padded = np.zeros(seen.shape)
    padded[seen] = np.concatenate(logs)

    def of_user(params, logs, seen):
        densities = jax.scipy.stats.norm.logpdf(logs[:, None], params[0], jnp.exp(params[1]))
        moves = jax.nn.softmax(params[2:])
        return hmm_filter(jnp.full(2, 0.5), moves, densities * seen[:, None]).marginal_loglik

    params = jnp.tile(jnp.array([[-8.0, -2], [0.5, 0.5], [0, 0], [0, 0]]), (len(logs), 1, 1))
    data = jnp.array(padded), jnp.array(seen)
    return lambda params, data: jax.vmap(of_user)(params, *data).sum(), params, data


def measure(path, name, users):
    events = pd.read_parquet(path)
    function, *arguments = globals()[name](
        events[events["user"].isin(events["user"].unique()[: int(users)])]
    )
    gradient = jax.jit(jax.value_and_grad(function))

    def call():
        value, _ = jax.block_until_ready(gradient(*arguments))
        assert np.isfinite(value)

    return {"first call": timed(call)["seconds"], "warm": timed(call, 15)["seconds"]}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(*sys.argv[1:])))
