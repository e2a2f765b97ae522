"""What a user would otherwise run. The peers fit other models than ours."""

import itertools
import logging

import numpy as np
from scipy import special

DECAYS = 86400 / np.array([1.0, 10, 60, 600, 3600, 21600])


def hidden_markov(times, kinds):
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    gaps = np.log(np.maximum(np.diff(times), 1 / 86400 / 3))
    return GaussianHMM(2, n_iter=100, tol=1e-4, random_state=0).fit(gaps[:, None])


def gaussian_mixture(times, kinds):
    from sklearn.mixture import GaussianMixture

    gaps = np.log(np.maximum(np.diff(times), 1 / 86400 / 3))[:, None]
    return GaussianMixture(2, random_state=0).fit_predict(gaps)


def polars_rule(events, timeout):
    import polars

    starts = (polars.col("time").diff() > timeout).fill_null(True)
    return events.with_columns(session=starts.cum_sum().over("user", order_by="time"))


def least_squares_hawkes(times, kinds):
    from tick.hawkes import HawkesSumExpKern

    streams = [own for kind in (1, 0) if len(own := np.ascontiguousarray(times[kinds == kind]))]
    return HawkesSumExpKern(DECAYS, n_baselines=7, period_length=1.0).fit(streams)


PEERS = {
    "hmmlearn": hidden_markov,
    "GaussianMixture": gaussian_mixture,
    "tick": least_squares_hawkes,
}


def enumerated(params, times, kinds, end):
    """The paper's sum over labellings, vectorised, for a constant hazard."""
    labels = np.array(list(itertools.product([True], *[[False, True]] * (len(times) - 1)))).T
    rate, gaps = np.exp(params["beta"][0]), np.diff(times, prepend=0.0)
    total, segments, length = np.zeros((3, labels.shape[1]))
    for parent, gap, kind, before in zip(labels, gaps, kinds, np.roll(kinds, 1), strict=True):
        mu, rho = params[f"mu{kind}"], params[f"rho{kind}"]
        begin = (
            np.log(rate * (params["alpha"] if kind else 1 - params["alpha"]))
            - rate * gap
            - params["gamma"]
            - mu
        )
        grow = (
            np.log(mu / np.maximum(length, 1))
            if kind == before
            else np.log(params["gamma"] / np.maximum(segments, 1)) - mu
        )
        total += np.where(parent, begin, np.log(rho) - rho * gap + grow)
        segments = np.where(parent, 1, segments + (kind != before))
        length = np.where(parent | (kind != before), 1, length + 1)
    return special.logsumexp(total) - rate * (end - times[-1]), labels @ special.softmax(total)
