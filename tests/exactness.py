"""The check that every model gets: its likelihood, probabilities and gradient against oracles."""

import jax
import numpy as np
import pytest
from oracles import Enumeration, finite_differences

import jaxclem


def assert_matches(oracle, params, times, kinds, **options):
    total, parents = oracle.solve()
    assert jaxclem.log_likelihood(params, times, kinds, **options) == pytest.approx(total, abs=1e-6)
    np.testing.assert_allclose(
        jaxclem.parent_probabilities(params, times, kinds, **options), parents, atol=1e-6
    )


def assert_exact(model, params, times, kinds, end):
    for window in (None, 1.3):
        options = {"model": model, "start": 0, "end": end, "window": window}
        oracle = Enumeration(model, params, times, kinds, 0, end, window)
        assert_matches(oracle, params, times, kinds, **options)

    def function(vector):
        return jaxclem.log_likelihood(model.layout.named(vector), times, kinds, **options)

    point = model.layout.vector(params)
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(function))(point)
    np.testing.assert_allclose(gradient, finite_differences(function, point), rtol=1e-4, atol=1e-6)
