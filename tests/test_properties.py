"""Seeded properties of the readers and the loader: exact round trips, and our own errors."""

import contextlib
import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import as_rows, dated_events, read, write

import jaxclem
from jaxclem import InputError

NAMES = [
    "=1+1",
    "<b>",
    "../x",
    "007",
    "7",
    "a,b",
    'say "hi"',
    "名字",
    "null",
    "two\nlines",
    "1e5",
    "a;b",
]
WRITERS = {
    "csv": lambda f, out: f.to_csv(out, index=False),
    "tsv in utf-16": lambda f, out: f.to_csv(out, index=False, sep="\t", encoding="utf-16"),
    "jsonl": lambda f, out: f.to_json(out, orient="records", lines=True, date_format="iso"),
    "json": lambda f, out: f.to_json(out, orient="records", date_format="iso"),
    "parquet": lambda f, out: f.to_parquet(out),
    "xlsx": lambda f, out: f[f["user"] != "=1+1"].to_excel(out, index=False),
    "gzip": lambda f, out: out.write(gzip.compress(f.to_csv(index=False).encode())),
    "zip": lambda f, out: f.to_csv(
        out, index=False, compression={"method": "zip", "archive_name": "a.csv"}
    ),
}


def random_frame(rng):
    count = rng.integers(5, 40)
    time = pd.to_datetime(rng.integers(1.6e12, 1.7e12, count), unit="ms")
    return pd.DataFrame(
        {"user": rng.choice(NAMES, count), "time": time, "kind": rng.integers(0, 2, count)}
    )


def encode(frame, way):
    WRITERS[way](frame, out := io.BytesIO())
    return out.getvalue()


def damaged(data, rng):
    at = rng.integers(len(data))
    return [
        data[:at],
        data[:at] + rng.bytes(3) + data[at + 3 :],
        data[:at] + data[at + rng.integers(1, 30) :],
    ][rng.integers(3)]


@pytest.mark.parametrize("way", WRITERS)
def test_a_round_trip_is_exact(way):
    for seed in range(15):
        frame = random_frame(np.random.default_rng(seed))
        frame = frame[frame["user"] != "=1+1"] if way == "xlsx" else frame
        found = read(io.BytesIO(encode(frame, way)))
        assert as_rows(found) == as_rows(frame)
        pd.testing.assert_frame_equal(read(found), found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:input has no column that is named for users")
@pytest.mark.parametrize("way", WRITERS)
def test_damage_gives_our_own_error(way):
    rng, refused = np.random.default_rng(0), 0
    frame = random_frame(rng)
    data = encode(frame, way)
    for _ in range(150):
        try:
            found = read(io.BytesIO(damaged(data, rng)))
        except InputError:
            refused += 1
        else:  # formats with checksums can only have been hit where it does not matter
            assert way not in ("gzip", "zip") or as_rows(found) == as_rows(frame)
    assert refused > 50


@pytest.fixture(scope="module")
def cohort():
    events = dated_events(start="2021-03-20")
    return jaxclem.fit_many(
        events.assign(
            user=events["user"].map(dict(zip(events["user"].unique(), NAMES, strict=False)))
        ),
        period="week",
    )


def test_a_saved_cohort_is_whole(cohort, tmp_path):
    cohort.goodness_of_fit(simulations=3)
    cohort.save(tmp_path / "saved")
    loaded = jaxclem.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.table, cohort.table, check_exact=True)
    pd.testing.assert_frame_equal(loaded.episodes(), cohort.episodes(), check_exact=True)
    assert loaded["=1+1", "2021-03-22"].summary() == cohort["=1+1", "2021-03-22"].summary()


def test_a_fit_loads_identically_in_a_new_process(fitted, events, tmp_path):
    fitted.save(tmp_path / "fit")
    code = (
        "import jaxclem, sys; f = jaxclem.load(sys.argv[1]); print([f.log_likelihood, "
        "*f.params['beta'].tolist(), *f.parent_probabilities().tolist()])"
    )
    found = json.loads(subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit"]))
    assert found == [fitted.log_likelihood, *fitted.params["beta"], *fitted.parent_probabilities()]
    assert jaxclem.fit(events.time, events.kind).log_likelihood == fitted.log_likelihood


def test_a_damaged_save_is_refused_or_unharmed(cohort, tmp_path):
    cohort.save(path := tmp_path / "saved")
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(200):
        with contextlib.suppress(InputError):
            pd.testing.assert_frame_equal(
                jaxclem.load(write(tmp_path, "hurt", damaged(data, rng))).table, cohort.table
            )


def test_pickles_and_later_versions_are_refused(fitted, tmp_path):
    fitted.save(path := tmp_path / "fit.npz")
    arrays = dict(np.load(path))
    np.savez(path, **{**arrays, "free": np.array([{}], object)})
    with pytest.raises(InputError, match="damaged"):
        jaxclem.load(path)
    header = json.dumps({**json.loads(arrays["header"].tobytes()), "format_version": 99})
    np.savez(path, **{**arrays, "header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(InputError, match="Upgrade"):
        jaxclem.load(path)


@pytest.mark.parametrize("name", ["fit", "flexible_cohort"])
def test_files_of_format_1_open_whole(name):
    """These files must never be regenerated: they stand for what users have saved."""
    folder = Path(__file__).parent / "saved"
    loaded = jaxclem.load(folder / f"v1_{name}.npz")
    expected = json.loads((folder / f"v1_{name}.json").read_text())
    fit = loaded if name == "fit" else loaded["u0001"]
    for key, value in expected["params"].items():
        np.testing.assert_allclose(fit.params[key], value, rtol=1e-12)
    events = fit.events()
    assert fit.score(events["time"], events["kind"], **expected["span"]) == pytest.approx(
        expected["log_likelihood"], abs=1e-6
    )
    assert fit.std_errors["alpha"] == pytest.approx(expected["se_alpha"])
