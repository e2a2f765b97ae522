"""The command loses no work and no privacy, whatever happens to its files and streams."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest
from samples import PARAMS, SMALL_BATCHES, dated_events, write

import jaxclem
from jaxclem import InputError, JaxclemWarning
from jaxclem.engine import threads
from jaxclem.fitting.checkpoints import Checkpoints

COMMAND = [sys.executable, "-m", "jaxclem"]
posix = pytest.mark.skipif(not sys.platform.startswith("linux"), reason="needs Linux")


@pytest.fixture(scope="module")
def text():
    return dated_events(users=2, days=12).replace({"u0001": "张三"}).to_csv(index=False)


@pytest.fixture
def path(text, tmp_path):
    return write(tmp_path, "events.csv", text)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("jaxclem.plots.report.write_report", lambda _, path, **more: path)


@pytest.mark.parametrize("name", ["episodes.csv", "fits.csv", "report.html", "labels.csv"])
def test_no_file_of_anyone_elses_is_overwritten(name, text, path, tmp_path, command):
    theirs = write(tmp_path, f"o/{name}", text)
    for source in (theirs, path):
        code, _, err = command("fit", source, "--out", theirs.parent, "--episodes", "--labels")
        assert code == 2 and "overwrite" in err and "delete" not in err
    assert theirs.read_text() == text and list(theirs.parent.iterdir()) == [theirs]


def test_a_rerun_on_the_folder_resumes_and_spares_later_files(path, text, command, no_report):
    folder, out = path.parent, path.parent / "results"
    first = command("fit", folder, "--out", out, "--format", "csv", "--labels")
    stamp = (out / "parts/000000.npz").stat().st_mtime_ns
    assert first[0] == 0 and command("fit", folder, "--out", out, "--format", "csv") == first
    assert (out / "parts/000000.npz").stat().st_mtime_ns == stamp
    assert "delete" not in command("fit", path, "--out", out, "--window", 3)[2]
    write(out, "episodes.csv", text)
    assert "overwrite" in command("fit", path, "--out", out, "--episodes")[2]


def test_of_runs_that_start_together_one_gets_the_folder(tmp_path):
    def start(number):
        try:
            return bool(Checkpoints(tmp_path / str(number // 8), f"data {number}", {}))
        except InputError:
            return False

    with ThreadPoolExecutor(8) as pool:
        accepted = np.reshape(list(pool.map(start, range(160))), (-1, 8))
    assert (accepted.sum(1) == 1).all()


def test_drift_checks_its_folder_before_it_fits(path, command, monkeypatch):
    monkeypatch.setattr("jaxclem.fitting.drift.local_fits", None)
    code, _, err = command("fit", path, "--user", "none", "--drift", 3, "--out", path / "out")
    assert code == 2 and "Cannot use" in err


@posix
def test_results_follow_the_umask(path, command, no_report):
    usual = os.umask(0o077)
    try:
        (out := path.parent / "out").mkdir()
        out.chmod(0o755)
        command("fit", path, "--out", out)
    finally:
        os.umask(usual)
    assert {p.stat().st_mode & 0o777 for p in out.rglob("*.*")} == {0o600}


@posix
def test_a_closed_error_stream_and_a_narrow_code_page_lose_nothing(path):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, "fit", path, "--out", path.parent / "out", "--format", "csv"],
        stdout=subprocess.PIPE, stderr=writer, env={**os.environ, "PYTHONIOENCODING": "cp1252"},
    )  # fmt: skip
    os.close(writer)
    assert done.returncode == 0 and "张三" in done.stdout.decode()
    assert (path.parent / "out/report.html").exists()


@posix
def test_a_full_output_gets_one_line(path):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [*COMMAND, "inspect", path], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "No space" in done.stderr


@posix
def test_an_interrupt_stops_the_run_and_keeps_its_parts(tmp_path):
    source = tmp_path / "e.parquet"
    jaxclem.simulate(PARAMS, end=30, n_users=8000, seed=0).to_parquet(source)
    code = SMALL_BATCHES + (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('jaxclem', run_name='__main__')"
    )
    command = [sys.executable, "-c", code, "fit", source, "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        while not (before := list(tmp_path.glob("parts/0*.npz"))) and run.poll() is None:
            time.sleep(0.02)
        run.send_signal(signal.SIGINT)
        assert "interrupted" in run.communicate()[1] and run.returncode == 130
    assert all(part.exists() for part in before) and not (tmp_path / "fits.csv").exists()


def test_threads_give_up_work_that_nobody_waits_for(monkeypatch):
    monkeypatch.setenv("JAXCLEM_THREADS", "2")
    began, ended = [], []

    def task(number):
        try:
            began.append(number)
            for _ in range(60_000 * number):
                threads.check_wanted()
                time.sleep(0.001)
            ended.append("finished")
        except Exception:
            ended.append("abandoned")

    results = threads.parallel(task, [0, 1])
    next(results)
    while len(began) < 2:
        time.sleep(0.001)
    results.close()
    while len(ended) < 2:
        time.sleep(0.001)
    assert ended == ["finished", "abandoned"]


@posix
def test_a_forked_process_is_refused_at_once():
    code = """
import multiprocessing, jaxclem
def fit(_):
    return jaxclem.fit([0.1, 0.2, 0.21, 0.9], [1, 0, 1, 1]).status
fit(0)
try:
    multiprocessing.get_context("fork").Pool(1).map_async(fit, [0]).get(120)
except jaxclem.InputError as error:
    print(error)
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "fit_many" in said and "spawn" in said


def test_too_little_memory_for_parquet_says_so(tmp_path, command, monkeypatch):
    def fail(*arguments, **options):
        raise pa.ArrowMemoryError("malloc of size 64 failed")

    dated_events().to_parquet(source := tmp_path / "events.parquet")
    monkeypatch.setattr("pyarrow.parquet.ParquetFile.read", fail)
    code, _, err = command("inspect", source)
    assert code == 1 and "memory" in err and "damaged" not in err


def test_a_device_without_float64_gives_way_to_the_cpu(monkeypatch):
    class Metal:
        platform, device_kind = "METAL", "Metal"

    real = threads.jax.local_devices
    monkeypatch.setattr(
        threads.jax, "local_devices", lambda backend=None: real() if backend else [Metal()]
    )
    with pytest.warns(JaxclemWarning, match="Metal has no float64"):
        assert threads.devices.__wrapped__() == real()


def test_a_covariate_in_another_script_is_legible(recwarn):
    import pandas as pd

    row = {"measure": "alpha", "covariate": "粉丝数", "r": 0.1, "lower": 0.0, "upper": 0.2}
    ax = jaxclem.plots.correlations(pd.DataFrame([row]))
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text().strip() in (
        "粉丝数",
        "‹U+7C89›‹U+4E1D›‹U+6570›",
    )
    assert not [w for w in recwarn if "Glyph" in str(w.message)]


def test_a_cell_in_the_last_corner_of_a_sheet_is_no_crash(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["user", "time"])
    book.active.append(["ann", "2021-03-04 10:00"])
    book.active["XFD1048576"] = "x"
    book.save(source := tmp_path / "corner.xlsx")
    done = subprocess.run([*COMMAND, "inspect", source], capture_output=True, text=True)
    assert done.returncode in (0, 2) and done.stderr.count("\n") <= 1, done.stderr
