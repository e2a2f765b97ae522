"""A rival that leaks or loses probability would make the comparison meaningless."""

import numpy as np
import pytest

from experiments.prediction import neural
from jaxclem.data.clock import Span
from jaxclem.data.histories import Histories


def test_the_network_gives_a_proper_density_from_the_past_alone():
    def history(times, kinds):
        return Histories.single(np.array(times), np.array(kinds), Span(0.0, 5.0), 1e-6)

    quiet, settings = history([0.5, 1.0], [1, 0]), neural.Settings()
    inputs = neural.inputs_of(quiet).shape[1]
    members = [neural.initial(np.random.default_rng(seed), inputs, settings) for seed in (0, 1)]
    edges = np.geomspace(1e-9, 4, 201)
    gaps = np.sqrt(edges[1:] * edges[:-1])
    futures = Histories.join([history([0.5, 1, 1 + g], [1, 0, k]) for k in (0, 1) for g in gaps])
    rows = neural.row_scores(members, futures, False)[0].reshape(2, -1, 4)
    known = neural.row_scores(members, quiet, False)[0]
    np.testing.assert_allclose(rows[..., :2] - known[:2], 0, atol=1e-4)
    total = np.exp(rows[..., 2]).sum(0) @ np.diff(edges) + np.exp(known[2])
    assert total == pytest.approx(1, abs=0.005)
