"""A neural point process, after the intensity-free design of Shchur, Biloš and Günnemann (2020).

A GRU that all users share sets a mixture of log-normals for the next gap, and the chance of each
kind given the component. Several are trained, each stopped early on other users, and their
predictions are averaged. They see the cases of `jaxclem.compare`: the same past, times and ties.
"""

import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import special, stats

from jaxclem.data.histories import decayed_sums

SCALES = np.array([1 / 1440, 1 / 144, 1 / 24, 1 / 4, 2.0, 14.0])  # days
CENTRE, SPREAD = -3.5, 3.0  # of log gaps, roughly
BRIEF = np.log(30 / 86400)  # a narrow component below this would gain from the rounding of times
CHECK_EVERY, PATIENCE = 50, 4


class Settings(NamedTuple):
    """Chosen on the cases that tune our own priors."""

    units: int = 64
    components: int = 24
    window: int = 32
    batch: int = 32
    rate: float = 5e-3
    decay: float = 0.05
    dropout: float = 0.2
    members: int = 30


class Stream(NamedTuple):
    """A row for each wait of each history. The last of a history ends without an event."""

    inputs: np.ndarray
    log_gap: np.ndarray
    kind: np.ndarray
    event: np.ndarray
    first: np.ndarray
    owner: np.ndarray


def inputs_of(history):
    """What is known as each wait begins."""
    time, count = np.append(0.0, history.time), np.arange(len(history.time) + 1)
    gap, clock, seen = np.diff(time, prepend=0.0), history.spans[0].wall(time), count > 0
    log_gap = seen * (np.log(np.maximum(gap, 1e-7)) - CENTRE) / SPREAD
    kinds = np.eye(2)[:, np.append(0, history.kind)] * seen
    ranges = seen * np.exp(-2 * (log_gap - np.linspace(-3, 1.5, 7)[:, None]) ** 2)
    angles = 2 * np.pi * np.arange(1, 4)[:, None] * clock
    day = np.vstack([np.cos(angles), np.sin(angles)])
    week = np.eye(7)[:, clock.astype(int) % 7]
    habits = np.vstack([log_gap, log_gap**2, kinds, ranges, day * seen, week[5:].sum(0) * seen])
    recent = decayed_sums(kinds[:, None], np.exp(-gap / SCALES[:, None])).reshape(-1, len(time))
    until_dawn = np.log((0.25 - clock) % 1 + 0.1)
    pace = np.log([(count + 1) / (time + 1), time + 1]) / 2
    means = 2 * habits.cumsum(1) / (count + 3)
    return np.vstack(
        [log_gap, kinds, ranges, day, week, until_dawn, pace, np.log1p(recent), means]
    ).T


def stream_of(histories):
    parts = []
    for at in range(len(histories)):
        own = histories.take(at)
        gaps, rows = np.diff(own.time, prepend=0.0, append=own.days), np.arange(len(own.time) + 1)
        numbers = (np.float32(a) for a in (inputs_of(own), np.log(np.maximum(gaps, 1e-9))))
        parts.append((*numbers, np.append(own.kind, 0), rows < rows[-1], rows == 0, 0 * rows + at))
    return Stream(*map(np.concatenate, zip(*parts, strict=True)))


def initial(rng, inputs, settings):
    units, components = settings.units, settings.components
    shapes = {
        "read": (inputs, 3 * units),
        "recur": (units, 3 * units),
        "hidden": (units + inputs, 2 * units),
        "out": (2 * units, 4 * components),
    }
    weights = {name: rng.normal(0, shape[0] ** -0.5, shape) for name, shape in shapes.items()}
    weights["out"] *= 0.1
    weights |= {f"{name} bias": np.zeros(shape[1]) for name, shape in shapes.items()}
    return jax.tree.map(np.float32, weights)


def log_likelihoods(weights, rows, one_kind, keep=1.0):
    """Of each row of a stream whose fields are (row, lane)."""

    def layer(name, values):
        return values @ weights[name] + weights[f"{name} bias"]

    def step(state, row):
        state = jnp.where(row[1][:, None], 0.0, state)
        new, old = jnp.split(row[0], 3, -1), jnp.split(layer("recur", state), 3, -1)
        reset, update = (jax.nn.sigmoid(new[at] + old[at]) for at in range(2))
        state += update * (jnp.tanh(new[2] + reset * old[2]) - state)
        return state, state

    blank = jnp.zeros((rows.first.shape[1], len(weights["recur"])), jnp.float32)
    states = jax.lax.scan(step, blank, (layer("read", rows.inputs), rows.first))[1]
    hidden = jax.nn.gelu(layer("hidden", jnp.concatenate([states, rows.inputs], -1))) * keep
    share, mean, width, original = jnp.split(layer("out", hidden), 4, -1)
    mean += 1 - 13 * jnp.linspace(0, 1, mean.shape[-1], dtype=mean.dtype) ** 1.7
    sigma = jnp.maximum(0.02 + jax.nn.softplus(width), jnp.clip(1 + BRIEF - mean, 0, 1))
    log_gap, sign = rows.log_gap[..., None], 2 * rows.kind[..., None] - 1
    z = (log_gap - mean) / sigma
    ends = stats.norm.logpdf(z) - jnp.log(sigma) - log_gap
    ends += 0.0 if one_kind else jax.nn.log_sigmoid(sign * original)
    lasts = jnp.log(special.erfc(z / 2**0.5) / 2 + 1e-30)
    own = jnp.where(rows.event[..., None], ends, lasts)
    return special.logsumexp(jax.nn.log_softmax(share) + own, -1)


@partial(jax.jit, static_argnums=2)
def scored(weights, stream, one_kind):
    return log_likelihoods(weights, jax.tree.map(lambda a: a[:, None], stream), one_kind)[:, 0]


@partial(jax.jit, static_argnums=(0, 1))
def trained_further(settings, one_kind, state, stream, starts, key):
    """`state` is the weights, their running average, and the optimiser's own."""

    def step(state, draw):
        weights, average, moments = state
        rows = jax.tree.map(lambda a: a[draw[0] + np.arange(settings.window)[:, None]], stream)
        keep = jax.random.bernoulli(
            draw[1], 1 - settings.dropout, (settings.batch, 2 * settings.units)
        )
        gradient = jax.grad(
            lambda own: -log_likelihoods(own, rows, one_kind, keep / (1 - settings.dropout)).mean()
        )(weights)
        updates, moments = optimiser(settings).update(gradient, moments, weights)
        weights = optax.apply_updates(weights, updates)
        return (weights, optax.incremental_update(weights, average, 0.02), moments), None

    return jax.lax.scan(step, state, (starts, jax.random.split(key, len(starts))))[0]


def optimiser(settings):
    adam = optax.adamw(settings.rate, weight_decay=settings.decay)
    return optax.chain(optax.clip_by_global_norm(1.0), adam)


def train(stream, checked, one_kind, settings, rng, deadline):
    """The averaged weights that best predict the `checked` rows, which are not trained on."""
    weights, whole = initial(rng, stream.inputs.shape[1], settings), jax.device_put(stream)
    state, best = (weights, weights, optimiser(settings).init(weights)), (-np.inf, weights)
    usable = np.flatnonzero(np.convolve(checked, np.ones(settings.window), "valid") == 0)
    check, stale = jax.tree.map(lambda a: a[checked], stream), 0
    while stale < PATIENCE and time.process_time() < deadline:
        starts = rng.choice(usable, (CHECK_EVERY, settings.batch))
        key = jax.random.key(rng.integers(1 << 30))
        state = trained_further(settings, one_kind, state, whole, starts, key)
        score = float(scored(state[1], check, one_kind).mean())
        best, stale = ((score, state[1]), 0) if score > best[0] else (best, stale + 1)
    return best[1]


def train_ensemble(past, one_kind, settings, seconds=300.0, seed=0):
    """Members are added while the CPU `seconds` last. Each checks on another tenth of the users."""
    stream, rng, members = stream_of(past), np.random.default_rng(seed), []
    fold, deadline = rng.permutation(len(past))[stream.owner] % 10, time.process_time() + seconds
    longest = 0.0
    while len(members) < settings.members and (began := time.process_time()) + longest < deadline:
        members.append(train(stream, fold == len(members) % 10, one_kind, settings, rng, deadline))
        longest = max(longest, time.process_time() - began)
    return members


def row_scores(members, histories, one_kind):
    """The ensemble's log likelihood of each wait, and the history that it belongs to."""
    stream = stream_of(histories)
    each = np.array([scored(weights, stream, one_kind) for weights in members], float)
    return np.logaddexp.reduce(each) - np.log(len(members)), stream.owner


def held_out(members, cases, one_kind):
    """As `jaxclem.compare` scores the other models."""
    whole, past = (np.bincount(*row_scores(members, part, one_kind)[::-1]) for part in cases[:2])
    return (whole - past) / cases.labels["n_test"].to_numpy()
