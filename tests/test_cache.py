"""Compiled kernels on disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from samples import write

import jaxclem
from jaxclem import JaxclemWarning, Model
from jaxclem.engine import cache
from jaxclem.engine.compiled import kernel
from jaxclem.engine.threads import cpu_quota

pytestmark = pytest.mark.skipif(os.name != "posix", reason="permissions are POSIX's")


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Calls a kernel as a new process would, and tells whether it had to be traced."""
    monkeypatch.setattr(cache, "_chosen", [])
    jaxclem.use_cache(tmp_path)

    def call(model=Model()):  # noqa: B008
        seen = []

        def scaled(model, values):
            seen.append(model)
            return values * model.knots

        assert kernel(static=1)(scaled)(model, np.arange(3.0)).tolist()[1] == model.knots
        return bool(seen)

    return call


def test_a_hit_is_not_even_traced_and_another_model_is_no_hit(traces):
    assert [traces(), traces(), traces(Model(knots=9))] == [True, False, True]


@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b[:-9] + bytes(9), lambda b: b""])
def test_a_damaged_entry_is_replaced_without_a_word(damage, traces, tmp_path):
    traces()
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces(), traces()] == [True, False]


def test_a_stale_entry_is_replaced_and_another_machine_has_its_own(traces, tmp_path, monkeypatch):
    traces()
    monkeypatch.setattr(cache, "_SOURCE_DIGEST", b"a later release")
    monkeypatch.setattr(cache, "_source_digest", lambda: b"a later release")
    assert [traces(), traces(), len(list(tmp_path.glob("*/*")))] == [True, False, 1]
    monkeypatch.setattr(cache, "_machine", lambda: ("another",))
    assert [traces(), len(list(tmp_path.glob("*/*")))] == [True, 2]


def test_an_upgrade_under_a_running_process_caches_nothing(traces, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_source_digest", lambda: b"a later release")
    assert traces() and not list(tmp_path.glob("*/*"))


def test_the_cache_is_bounded_over_all_machines(traces, tmp_path, monkeypatch):
    old = write(tmp_path, "kernels-elsewhere/jaxclem.old", bytes(1 << 20))
    recent = write(tmp_path, "kernels-nearby/jaxclem.recent", bytes(1 << 19))
    os.utime(old, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 1 << 20)
    assert [traces(), traces(), old.parent.exists(), recent.exists()] == [True, False, False, True]


def test_a_users_strict_settings_do_not_reach_our_kernels():
    mixed = kernel()(lambda a, b: jax.numpy.add(a, b))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert mixed(np.ones((2, 2)), np.arange(2)).tolist() == [[1, 2], [1, 2]]


@pytest.mark.parametrize(
    "files, cores",
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, None),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_quota_is_read(files, cores, tmp_path):
    for name, text in files.items():
        write(tmp_path, name, text + "\n")
    assert cpu_quota(tmp_path) == cores


def test_the_cache_is_private(traces, tmp_path):
    assert jaxclem.use_cache(tmp_path).stat().st_mode & 0o077 == 0
    traces()
    tmp_path.chmod(0o777)
    with pytest.warns(JaxclemWarning, match="Others can write"):
        assert jaxclem.use_cache(tmp_path) is None
    assert traces()


@pytest.mark.slow
def test_a_new_process_fits_without_compiling(events, fitted, tmp_path):
    def log_likelihood(first=""):
        code = (
            f"import sys, jax, jaxclem, pandas; {first} jaxclem.use_cache(); "
            "print(jaxclem.fit(pandas.read_parquet(sys.argv[1])).log_likelihood)"
        )
        return float(subprocess.check_output([sys.executable, "-c", code, path]))

    events[["time", "kind"]].to_parquet(path := tmp_path / "events.parquet")
    assert log_likelihood() == fitted.log_likelihood
    assert log_likelihood("jax.stages.Lowered.compile = None;") == fitted.log_likelihood


@pytest.mark.slow
def test_a_new_process_can_run_a_kernel_that_solves_equations():
    code = """
import sys, jax, numpy
from jaxclem.arrays import solved
from jaxclem.engine.compiled import kernel
if sys.argv[1] == "cached":
    jax.stages.Lowered.compile = None
solve = kernel()(lambda matrix: solved(matrix, matrix[0] + 1))
print(solve(2 * numpy.eye(2)).tolist())
"""
    for run in ("compiled", "cached"):
        assert subprocess.check_output([sys.executable, "-c", code, run]).strip() == b"[1.5, 0.5]"
