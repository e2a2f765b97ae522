import os
import tempfile
from pathlib import Path

import compiling
import jax
import matplotlib
import pytest
import threadpoolctl
from samples import PARAMS

import jaxclem

matplotlib.use("Agg")
pytest.register_assert_rewrite("exactness")
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure(config):
    compiling.optimise()
    # Workers and child processes share compiled code, in a folder that lasts for one run.
    if "JAXCLEM_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxclem-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCLEM_TEST_CACHE"] = folder.name
    os.environ["JAXCLEM_CACHE_DIR"] = os.environ["JAXCLEM_TEST_CACHE"]
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    jax.config.update("jax_compilation_cache_dir", None)
    # The workers already fill the cores, and idle BLAS threads spin.
    threadpoolctl.threadpool_limits(1)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def events():
    return jaxclem.simulate(PARAMS, end=40, seed=0)


@pytest.fixture(scope="session")
def fitted(events):
    return jaxclem.fit(events.time, events.kind)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the real data sets are not here")
    return SHARED


@pytest.fixture
def command(capsys):
    """Runs the command in this process, and returns its exit code, output and errors."""
    from jaxclem.cli import main

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
