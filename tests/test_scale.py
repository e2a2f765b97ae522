"""Devices, resuming, and a real Dask cluster on loopback."""

import os
import signal
import subprocess
import sys
import threading
import time

import compiling
import dask
import jax
import pandas as pd
import pytest
from samples import PARAMS, SMALL_BATCHES, dated_events

import jaxclem
from experiments.clicks import click_log
from jaxclem import InputError


@pytest.fixture(scope="module")
def crowd():
    return dated_events(users=150, days=10)


@pytest.fixture(scope="module")
def table(crowd):
    return jaxclem.fit_many(crowd).table


@pytest.fixture
def small_batches(monkeypatch):
    for name in ("BATCH_BLOCKS", "_LEAST_BLOCKS"):
        monkeypatch.setattr(f"jaxclem.engine.batches.{name}", 24)


@pytest.fixture(scope="module")
def partitions(crowd, tmp_path_factory):
    """Split by time, so that every user is spread over several files."""
    folder = tmp_path_factory.mktemp("events")
    for day, part in crowd.groupby(crowd["time"].dt.day // 4):
        part.to_parquet(folder / f"part-{day}.parquet", index=False)
    return folder


def assert_same(found, table):
    pd.testing.assert_frame_equal(found, table, rtol=1e-6)


@pytest.mark.slow
def test_several_devices_share_the_work(partitions, table, tmp_path):
    code = f"""{compiling.PREAMBLE}{SMALL_BATCHES}
import jaxclem
from jaxclem.estimation import estep
used, plain = set(), estep.tile_terms
def spy(*arguments):
    terms = plain(*arguments)
    used.update(terms[0].devices())
    return terms
estep.tile_terms = spy
jaxclem.fit_many(sys.argv[1]).save(sys.argv[2])
print(len(used))
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "JAXCLEM_THREADS": "2"}
    used = subprocess.check_output(
        [sys.executable, "-c", code, partitions, tmp_path / "fits"], env=environment
    )
    assert int(used) == 2
    assert_same(jaxclem.load(tmp_path / "fits").table, table)


@pytest.mark.slow
def test_plain_loops_give_the_same_table(partitions, table, tmp_path):
    code = f"""{compiling.PREAMBLE}
compiling.optimise(lambda *_: False)
import jaxclem
from jaxclem.engine import lanes
lanes.can_fuse = lambda: False
jaxclem.fit_many(sys.argv[1]).save(sys.argv[2])
"""
    environment = {**os.environ, "JAXCLEM_CACHE_DIR": ""}
    subprocess.check_call(
        [sys.executable, "-c", code, partitions, tmp_path / "fits"], env=environment
    )
    assert_same(jaxclem.load(tmp_path / "fits").table, table)


def test_a_killed_run_resumes(partitions, table, tmp_path, small_batches, monkeypatch):
    code = SMALL_BATCHES + "import sys; from jaxclem.cli import main; main(sys.argv[1:])"
    with subprocess.Popen(
        [sys.executable, "-c", code, "fit", partitions, "--out", tmp_path],
        stderr=subprocess.DEVNULL,
    ) as run:
        while len(list(tmp_path.glob("parts/*.npz"))) < 4 and run.poll() is None:
            time.sleep(0.01)
        run.send_signal(signal.SIGKILL)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("parts/*.npz")}
    assert not (tmp_path / "fits.csv").exists()
    assert_same(jaxclem.fit_many(partitions, out=tmp_path).table, table)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    assert 4 <= len(kept) < len(list(tmp_path.glob("parts/*.npz")))


def test_other_data_or_options_are_refused_and_damage_is_refitted(crowd, table, tmp_path):
    jaxclem.fit_many(crowd, out=tmp_path)
    with pytest.raises(InputError, match=r"other options \(window was None, and is now 7"):
        jaxclem.fit_many(crowd, out=tmp_path, window=7)
    for other in ({"events": crowd[1:]}, {"events": crowd, "tz": "Asia/Tokyo"}):
        with pytest.raises(InputError, match="other data"):
            jaxclem.fit_many(**other, out=tmp_path)
    (tmp_path / "parts" / "000000.npz").write_bytes(b"PK")
    assert_same(jaxclem.fit_many(crowd, out=tmp_path).table, table)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        client.run(compiling.optimise)
        yield client


@pytest.mark.slow
def test_dask_fits_a_frame(client, crowd, table, small_batches):
    assert_same(jaxclem.fit_many(crowd, client=client).table, table)


@pytest.mark.slow
def test_a_cluster_pools_as_one_machine_does(client, crowd, partitions, small_batches):
    here = jaxclem.fit_many(crowd, pool=True)
    for events in (crowd, partitions):
        there = jaxclem.fit_many(events, pool=True, client=client)
        assert_same(there.table, here.table)
        assert_same(there.population.table, here.population.table)


@pytest.mark.slow
def test_a_cluster_reads_as_one_machine_does(client, crowd, tmp_path, command):
    for number, (user, own) in enumerate(crowd.query("user < 'u0004'").groupby("user")):
        own = own.drop(columns="user").assign(id=range(len(own)))
        own = pd.concat([own, own[:2], own[:1].assign(kind=None)])
        (tmp_path / user).mkdir()
        own.assign(time=own["time"].dt.floor("min" if number else "s")).to_parquet(
            tmp_path / user / "events.parquet"
        )
    flags = ("fit", tmp_path, "--skip-bad-rows", "--format", "csv")
    here, there = command(*flags), command(*flags, "--scheduler", client.scheduler.address)
    notes = [
        {line for line in err.splitlines() if line.startswith("note")} for *_, err in (here, there)
    ]
    assert there[:2] == here[:2] and here[1].count("\n") == 4
    assert (
        notes[0] == notes[1]
        and "3 bad row(s)" in there[2]
        and "6 row(s) with duplicate" in there[2]
    )


@pytest.mark.slow
def test_a_redefined_law_reaches_the_workers_and_refuses_a_resume(client, tmp_path):
    events, values = jaxclem.simulate(PARAMS, end=20, seed=0), []
    for power in (2.0, 5.0):

        class Tail(jaxclem.GapLaw, name="redefined"):
            def log_survival(self, x, power=power):
                return -power * jax.numpy.log1p(x)

        model = jaxclem.Model(gaps="redefined", counts="geometric", hazard="constant")
        if values:
            with pytest.raises(InputError, match=r"other options \(laws\)"):
                jaxclem.fit_many(events, model=model, out=tmp_path)
        fit = jaxclem.fit_many(
            events, model=model, client=client, out=None if values else tmp_path
        )["u0001"]
        values.append(jaxclem.log_likelihood(fit.params, events.time, events.kind, model=model))
        assert fit.log_likelihood == pytest.approx(values[-1], abs=1e-6)
    assert abs(values[0] - values[1]) > 0.01


@pytest.mark.slow
def test_workers_of_another_version_or_none_are_named(client, crowd, monkeypatch):
    with (
        monkeypatch.context() as patch,
        pytest.raises(InputError, match="has jaxclem .*Install version 9"),
    ):
        patch.setattr("jaxclem.engine.cluster.__version__", "9")
        jaxclem.fit_many(crowd, client=client)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="lacks jaxclem"):
        patch.setattr(client, "run", lambda function: {"tcp://worker": ""})
        jaxclem.fit_many(crowd, client=client)


@pytest.mark.slow
def test_a_failing_cluster_gets_one_line(partitions, command, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("JAXCLEM_WORKER_WAIT", "0.2")
    # Dask would try for half a minute to reach the lost scheduler.
    monkeypatch.setitem(dask.config.config["distributed"]["comm"]["timeouts"], "connect", "3s")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs={"allowed_failures": 0}, **options
    ) as own:
        flags = ("fit", partitions, "--scheduler", own.scheduler_address)
        code, _, err = command(*flags)
        assert code == 2 and "no workers" in err.splitlines()[-1]
        own.scale(1)
        monkeypatch.setenv("JAXCLEM_WORKER_WAIT", "60")
        monkeypatch.setattr("jaxclem.fitting.partitions._survey", lambda *_: os._exit(1))
        code, _, err = command(*flags)
        assert code == 2 and "Workers died" in err and "resumes" in err
        monkeypatch.setattr("jaxclem.fitting.partitions._survey", lambda *_: time.sleep(3))
        own.wait_for_workers(1)
        threading.Timer(1.5, own.sync, [own.scheduler.close]).start()
        code, _, err = command(*flags)
        assert code == 2 and "was lost" in err and "resumes" in err


@pytest.mark.slow
def test_a_tasks_own_error_is_not_blamed_on_the_scheduler(client, partitions, monkeypatch):
    def fail(*_):
        raise PermissionError("this file is locked")

    monkeypatch.setattr("jaxclem.fitting.partitions._survey", fail)
    with pytest.raises(PermissionError, match="locked"):
        jaxclem.fit_many(partitions, client=client)


@pytest.mark.slow
def test_the_workers_warnings_reach_the_user(client, crowd, tmp_path, command):
    (folder := tmp_path / "events").mkdir()
    crowd.assign(user=crowd["user"].mask(crowd.index < 3)).to_parquet(folder / "all.parquet")
    flags = ("--scheduler", client.scheduler.address, "--output", tmp_path / "out")
    assert "warning: 3 row(s) without a user" in command("label", folder, *flags)[2]


@pytest.mark.slow
def test_the_loss_of_the_last_worker_is_reported(partitions, command, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as own:
        monkeypatch.setenv("JAXCLEM_WORKER_WAIT", "1")
        monkeypatch.setattr("jaxclem.fitting.partitions._survey", lambda *_: time.sleep(4))
        threading.Timer(2, own.scale, [0]).start()
        code, _, err = command("fit", partitions, "--scheduler", own.scheduler_address)
    assert code == 2
    assert "lost its last worker" in err


def kill_a_worker(client, folder, pattern):
    """As soon as a part is written. The list then says how many there were."""
    victim, parts_at_death = next(iter(client.run(os.getpid).values())), []

    def kill():
        for _ in range(12_000):
            if parts := list(folder.glob(pattern)):
                os.kill(victim, signal.SIGKILL)
                return parts_at_death.append(len(parts))
            time.sleep(0.01)

    (killer := threading.Thread(target=kill)).start()
    return killer, parts_at_death


@pytest.mark.slow
def test_a_cluster_labels_and_fits_a_folder_as_one_process_does_though_a_worker_is_lost(
    client, tmp_path, command, small_batches, monkeypatch
):
    monkeypatch.setattr("jaxclem.data.folders.PARTITION_ROWS", 200)
    clicks = click_log(users=200, visits=10, days=14).rename_axis("row").reset_index()
    (folder := tmp_path / "events").mkdir()
    for week, part in clicks.groupby(clicks["time"].dt.day // 7):
        part.to_parquet(folder / f"{week}.parquet", index=False)
    here, there = (
        jaxclem.fit_many(folder, model=jaxclem.Model.robust(), client=own) for own in (None, client)
    )
    assert_same(there.table, here.table)
    killer, parts_at_death = kill_a_worker(client, tmp_path, ".out.*/parts/*.rows")
    out = tmp_path / "out"
    code, _, err = command(
        "label", folder, "--scheduler", client.scheduler.address, "--output", out
    )
    killer.join()
    assert code == 0 and parts_at_death[0] < len(list(out.glob("*.parquet"))), err
    found = pd.read_parquet(out).sort_values("row", ignore_index=True)
    pd.testing.assert_frame_equal(found, jaxclem.label(clicks), check_dtype=False)
    client.wait_for_workers(2)


@pytest.mark.slow
def test_the_command_on_partitions_survives_a_lost_worker(
    client, partitions, table, tmp_path, command, small_batches
):
    killer, parts_at_death = kill_a_worker(client, tmp_path, "parts/*.npz")
    code, _, err = command(
        "fit", partitions, "--scheduler", client.scheduler.address, "--out", tmp_path, "--episodes"
    )
    killer.join()
    assert code == 0, err
    assert parts_at_death[0] < len(list(tmp_path.glob("parts/*.npz")))
    found = jaxclem.load(tmp_path)
    assert_same(found.table, table)
    episodes = pd.concat(map(pd.read_csv, tmp_path.glob("episodes/*.csv")))
    assert episodes["size"].sum() == table["n_events"][table["status"] == "converged"].sum()
    with pytest.raises(InputError, match="do not hold their events"):
        found["u0001"].episodes()
