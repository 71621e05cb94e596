import io
import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import problems
import pytest
from problems import X_NEW

import jaxdgp
from jaxdgp._storage import archive
from jaxdgp._storage.schema import Record, Stored
from jaxdgp.vecchia import _library

FILES = Path(problems.__file__).parent / "files"


@pytest.mark.parametrize("name", problems.SETTINGS)
def test_a_saved_posterior_predicts_and_resumes_to_the_bit(fits, name, tmp_path):
    fits(name).save(tmp_path / "model")
    for copy in (jaxdgp.load(tmp_path / "model"), pickle.loads(pickle.dumps(fits(name)))):
        pairs = [(copy, fits(name))]
        pairs += [] if name == "map" else [(copy.resume(20), fits(name).resume(20))]
        for found, expected in pairs:
            np.testing.assert_array_equal(found.predict(X_NEW).mean, expected.predict(X_NEW).mean)
            np.testing.assert_array_equal(found.predict(X_NEW).var, expected.predict(X_NEW).var)


def test_it_opens_where_only_xla_is_available(fits, tmp_path, monkeypatch):
    fits("auto").save(tmp_path / "model.npz")
    monkeypatch.setattr(_library, "load", lambda: None)
    loaded = jaxdgp.load(tmp_path / "model.npz")
    assert loaded._state.model.engine.backend == "xla"
    np.testing.assert_allclose(
        loaded.predict(X_NEW).mean, fits("auto").predict(X_NEW).mean, rtol=1e-7
    )


def test_the_version_1_file_opens_whole():
    """This file is never written again: it stands for those that users hold."""
    posterior = jaxdgp.load(FILES / "version1.npz")
    expected = json.loads((FILES / "version1.json").read_text())
    prediction = posterior.predict(expected["x_new"])
    np.testing.assert_allclose(prediction.mean, expected["mean"], rtol=1e-6)
    np.testing.assert_allclose(prediction.std, expected["std"], rtol=1e-4)
    assert posterior.resume(2).draws == posterior.draws + 1


def edit_header(arrays, **changes):
    header = json.loads(arrays["header"].tobytes()) | changes
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)


def edit_schedule(arrays, **changes):
    members = json.loads(arrays["header"].tobytes())["members"]
    members["0"]["schedule"] |= changes
    edit_header(arrays, members=members)


DAMAGE = {
    "newer": lambda arrays: edit_header(arrays, version=99),
    "its weights": lambda arrays: edit_header(arrays, weights=[0.5]),
    "predicts with": lambda arrays: arrays["picks.draws"].put(0, 10**6),
    "not a jaxdgp file": lambda arrays: arrays.pop("header"),
    "out of range": lambda arrays: arrays["members.0.chains.graphs.0.index"].put(5, 10**9),
    "out of order": lambda arrays: arrays["members.0.chains.graphs.0.schedule"].sort(),
    "blocks of rows": lambda arrays: arrays["members.0.chains.graphs.1.index"].put(5, 10**9),
    "kernel is out": lambda arrays: arrays["members.0.draws.kernel"].put(3, 6),
    "not finite": lambda arrays: arrays["members.0.draws.theta"].put(0, np.nan),
    "lacks chains": lambda arrays: edit_schedule(arrays, chains=10**10),
    "data.count is": lambda arrays: arrays.update({"members.0.data.count": np.ones(3)}),
    "damaged": lambda arrays: arrays.update({"members.0.runs.x": np.array([{}], object)}),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(fits, tmp_path, message):
    fits("auto").save(path := tmp_path / "model.npz")
    arrays = dict(np.load(path))
    DAMAGE[message](arrays)
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match=message):
        jaxdgp.load(path)


def test_a_file_that_is_cut_short_or_has_a_wrong_bit_is_refused(fits, tmp_path):
    fits("auto").save(path := tmp_path / "model.npz")
    contents = path.read_bytes()
    flipped = bytearray(contents)
    flipped[contents.index(problems.X[3].tobytes())] ^= 1
    for damaged in (b"", b"x,y\n1,2\n", contents[: len(contents) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jaxdgp.load(path)


def with_entry(posterior, path, name, shape, size, method=zipfile.ZIP_DEFLATED):
    """Saves it with an entry that declares this shape, and holds ``size`` bytes of zeros."""
    posterior.save(path)
    arrays = dict(np.load(path))
    arrays.pop(name, None)
    np.savez(path, **arrays)
    described = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(start := io.BytesIO(), described)
    with zipfile.ZipFile(path, "a", method) as file:
        file.writestr(f"{name}.npy", start.getvalue() + bytes(size))


@pytest.fixture
def peak_memory():
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


def test_an_unknown_entry_is_not_read(fits, tmp_path, peak_memory):
    with_entry(fits("map"), path := tmp_path / "model.npz", "notes", (4 * 10**6,), 32 * 10**6)
    tracemalloc.start()
    np.testing.assert_array_equal(jaxdgp.load(path).x, problems.X)
    assert peak_memory() < 4e6


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (
            ("members.0.runs.x", (2 * 10**6, 2), 32 * 10**6),
            "too large to open: its entry members.0.runs.x",
        ),
        (("header", (10**6,), 8 * 10**6), "too large to open: its entry header"),
        (("members.0.runs.x", (10**8, 2), 16), "runs.x does not hold"),
        (("members.0.draws.theta", (10**8, 0), 0), "draws.theta does not hold"),
        (("members.0.runs.x", (60, 2), 960, zipfile.ZIP_BZIP2), "runs.x is compressed"),
    ],
)
def test_an_entry_that_would_fill_memory_is_refused(fits, tmp_path, peak_memory, entry, message):
    with_entry(fits("map"), path := tmp_path / "model.npz", *entry)
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        jaxdgp.load(path)
    assert peak_memory() < 4e6


def test_the_limit_grows_with_the_file(fits, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_SPARE_BYTES", 0)
    monkeypatch.setattr(archive, "_SPARE_HEADER_BYTES", 0)
    fits("auto").save(path := tmp_path / "model.npz")
    np.savez_compressed(packed := tmp_path / "packed.npz", **np.load(path))
    assert jaxdgp.load(path).draws == jaxdgp.load(packed).draws == fits("auto").draws
    monkeypatch.setattr(archive, "memory_limit", lambda: path.stat().st_size // 2)
    with pytest.raises(ValueError, match="GB of memory"):
        jaxdgp.load(path)


def test_the_header_leaves_out_what_has_no_value(fits, tmp_path):
    fits("auto").save(path := tmp_path / "model.npz")
    text = np.load(path)["header"].tobytes()
    assert b"null" not in text and "origin" not in json.loads(text)


def test_renaming_an_attribute_leaves_the_file_as_it_was():
    def stored(attribute, entry):
        arrays, record = {}, Record(dict, size=entry)
        record.write(SimpleNamespace(**{attribute: np.ones(2)}), "box", arrays)
        return list(arrays), list(record.read(None, "box", arrays))

    assert stored("size", Stored()) == (["box.size"], ["size"])
    assert stored("width", ("width", Stored())) == (["box.size"], ["width"])
