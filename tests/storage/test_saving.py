import errno
import hashlib
import json
import os
import pickle
import re
import subprocess
import sys
import threading
import time
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import adaptree
from adaptree.storage.files import from_bytes, to_bytes, to_parts
from tests.models import curved, fingerprint


@pytest.fixture
def model():
    model = adaptree.Forest(depth=1)
    model.learn(*curved())
    return model


def test_it_goes_on_in_a_new_process(tmp_path):
    X, y = curved(600)
    columns = {"a": X[:, 0], "c": X[:, 2], "kind": np.where(X[:, 1] > 0, "up", "down")}
    first, rest = ({k: v[part] for k, v in columns.items()} for part in np.s_[:300, 300:])
    model = adaptree.Forest()
    model.learn(first, y[:300])
    model.save(tmp_path / "model")
    np.savez(tmp_path / "rest", y=y[300:], **rest)
    code = (
        "import adaptree, numpy as np; rest = dict(np.load('rest.npz')); y = rest.pop('y');"
        "np.save('found', adaptree.load('model').run(rest, y))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_array_equal(np.load(tmp_path / "found.npy"), model.run(rest, y[300:]))


def test_any_changed_byte_or_cut_is_noticed(model):
    data = fingerprint(model)
    places = [*range(0, 3000, 7), *range(3000, len(data), 997), len(data) - 1]
    for place in places:
        for bad in data[:place], data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]:
            with pytest.raises(ValueError, match=r"damaged|not a saved|format version"):
                from_bytes(bad)


@pytest.mark.parametrize(
    "data", [b"", b"a,b\n1,2\n", pickle.dumps([1]), b"\x02" + bytes(7) + b"{}"]
)
def test_a_foreign_file_is_named(tmp_path, data):
    (tmp_path / "other").write_bytes(data)
    with pytest.raises(ValueError, match="other is not a saved adaptree model"):
        adaptree.load(tmp_path / "other")


def test_a_newer_file_asks_for_an_upgrade(model, monkeypatch):
    snapshot = model.snapshot()
    newer = snapshot._replace(version=snapshot.version + 1)
    monkeypatch.setattr(type(model), "snapshot", lambda _: newer)
    with pytest.raises(ValueError, match="upgrade"):
        from_bytes(fingerprint(model))
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d, a: d["options"].update(depth=2), "should be float32"),
        (lambda d, a: d["options"].update(depth=99), "depth must be"),
        (lambda d, a: d["options"].update(colour=1), "not a valid model"),
        (lambda d, a: d.update({"class": "os.system"}), "no model named"),
        (lambda d, a: d["columns"]["names"].pop(), "do not match"),
        (lambda d, a: a.pop("model.poll.noise"), "its arrays differ in .*poll.noise"),
        (lambda d, a: a.update({"model.slots": a["model.slots"] * 1000}), "slots"),
        (lambda d, a: a["model.counts"].put(0, 2**63 - 1), "count of rows"),
    ],
)
def test_wrong_contents_with_a_right_checksum_reach_no_kernel(model, monkeypatch, spoil, message):
    snapshot = model.snapshot()
    spoil(*snapshot[:2])
    monkeypatch.setattr(type(model), "snapshot", lambda _: snapshot)
    with pytest.raises(ValueError, match=message):
        from_bytes(fingerprint(model))


def test_a_damaged_state_is_not_blamed_on_the_options(model):
    model._engine.state.members.mixer.weights[:] = float("nan")
    with pytest.raises(ArithmeticError, match="damaged"):
        model.predict(curved(2)[0])


def test_the_file_is_plain_safetensors(model, tmp_path):
    from safetensors import safe_open

    model.save(tmp_path / "model")
    with safe_open(tmp_path / "model", "np") as file:
        assert json.loads(file.metadata()["adaptree"])["model"]["class"] == "Forest"


def test_the_library_reads_back_arrays_of_every_kind():
    import safetensors.numpy

    arrays = {kind: np.arange(6).reshape(2, 3).T.astype(kind) for kind in ("?", "u1", "i4", "f4")}
    arrays |= {"none": np.empty((0, 3)), "scalar": np.array(2.5), "é": np.arange(3, dtype=">i8")}
    found = safetensors.numpy.load(to_bytes(SimpleNamespace(snapshot=lambda: ({}, arrays, 1))))
    assert found.keys() == arrays.keys()
    for name, array in arrays.items():
        assert_array_equal(found[name], array.astype(array.dtype.newbyteorder("=")), strict=True)


def test_saving_copies_the_arrays_only_once(tmp_path):
    fleet = adaptree.PerKey(adaptree.DAT())
    fleet.learn(np.arange(50), {"kind": ["a"] * 50}, np.ones(50))
    tracemalloc.start()
    fleet.save(tmp_path / "fleet")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * (tmp_path / "fleet").stat().st_size


def test_a_full_disk_leaves_the_last_good_file_and_no_litter(model, tmp_path, monkeypatch):
    path = tmp_path / "model"
    model.save(path)
    good = path.read_bytes()
    model.learn(*curved())

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*model"):
        model.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (good, [path])


@pytest.mark.parametrize("delay", [0, 0.013, 0.037])
def test_a_killed_process_leaves_a_file_that_loads(model, tmp_path, delay):
    model.save(tmp_path / "model")
    code = (
        "import adaptree; model = adaptree.load('model'); model.save('model'); print(flush=True)\n"
        "for _ in range(10_000): model.save('model')"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE
    ) as job:
        assert job.stdout.readline()
        time.sleep(delay)
        job.kill()
    assert fingerprint(adaptree.load(tmp_path / "model")) == fingerprint(model)


def test_saving_keeps_a_link_and_the_files_permissions(model, tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    model.save(link)
    assert link.is_symlink()
    assert (real.stat().st_mode & 0o777, real.read_bytes()) == (0o600, fingerprint(model))


@pytest.mark.skipif(os.name == "nt" or os.geteuid() != 0, reason="only root may give files away")
def test_a_save_by_root_keeps_the_owner(model, tmp_path):
    model.save(path := tmp_path / "model")
    os.chown(path, 1234, 5678)
    model.save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


@pytest.mark.parametrize("name", ["x" * 255, "木" * 83, "🌳" * 63], ids=len)
def test_the_longest_names_can_be_saved_to(model, tmp_path, name):
    model.save(tmp_path / name)
    assert (tmp_path / name).read_bytes() == fingerprint(model)


def test_of_two_threads_that_save_the_later_state_wins(model, tmp_path, monkeypatch):
    def learn_and_save():
        model.learn(*curved(1))
        model.save(tmp_path / "model")

    def slow_disk(_):
        monkeypatch.undo()
        other.start()
        other.join(0.2)

    other = threading.Thread(target=learn_and_save)
    monkeypatch.setattr(os, "fsync", slow_disk)
    learn_and_save()
    other.join()
    assert adaptree.load(tmp_path / "model").rows_seen == model.rows_seen == 302


@pytest.mark.slow
def test_a_header_of_over_100_megabytes_loads():
    fleet, key = adaptree.PerKey(adaptree.DAT()), "k" * 101_000_000
    fleet.learn_one(key, [1.0], 2.0)
    assert from_bytes(fingerprint(fleet))[0][key].rows_seen == 1


@pytest.mark.parametrize(
    "change",
    [
        *({"shape": shape} for shape in ([10**12], [-1], [10**30], [1.5], None)),
        *({"data_offsets": offsets} for offsets in ([0, 8], [], "a")),
        *({"dtype": kind} for kind in ("F8", "O", [])),
    ],
    ids=str,
)
def test_a_wrong_header_with_a_right_checksum_is_refused(model, change):
    header, *arrays = to_parts(model)
    entries = json.loads(re.sub(rb"[0-9a-f]{64}", b"0" * 64, header[8:]))
    entries["stream.tally"] |= change
    header = json.dumps(entries).encode()
    data = b"".join([len(header).to_bytes(8, "little"), header, *arrays])
    with pytest.raises(ValueError, match=r"not a valid model|cannot be loaded"):
        from_bytes(data.replace(b"0" * 64, hashlib.sha256(data).hexdigest().encode(), 1))
