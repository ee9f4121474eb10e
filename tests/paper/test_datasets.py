import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree.paper import datasets
from adaptree.paper.datasets import OPENML, Datasets, Unavailable, cache_folder

VALUES = np.random.default_rng(0).normal(size=(20, 9))
NAMES = [*"abcdefgh", "y"]


@pytest.fixture
def publish(monkeypatch):
    """Puts a data set on a local server that answers as OpenML does. Returns the server's pages."""
    pages = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path in pages else 503)
            self.end_headers()
            self.wfile.write(pages.get(self.path, b""))

        def log_message(self, *_):
            pass

    def publish(key, names=NAMES, **changes):
        lines = ["@relation r", *(f"@attribute {name} numeric" for name in names), "@data"]
        lines += [",".join(map(repr, row)) for row in VALUES[:, : len(names)].tolist()]
        arff = pages[f"/{key}.arff"] = "\n".join(lines).encode()
        about = {
            "name": OPENML[key].name,
            "url": f"{datasets.SERVER}/{key}.arff",
            "md5_checksum": hashlib.md5(arff).hexdigest(),
            "default_target_attribute": "y",
        }
        description = json.dumps({"data_set_description": about | changes})
        pages[f"/api/v1/json/data/{OPENML[key].number}"] = description.encode()
        return pages

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(datasets, "SERVER", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield publish
        server.shutdown()


def test_a_data_set_is_fetched_once_and_exactly(publish):
    pages = publish("kin8nm")
    assert_array_equal(np.column_stack(Datasets().load("kin8nm")), VALUES)
    pages.clear()
    for again in Datasets(), Datasets(cache_folder()):
        assert_array_equal(np.column_stack(again.load("kin8nm")), VALUES)


def test_the_housing_columns_are_put_in_order(publish):
    publish("california_housing", ["y", *reversed(OPENML["california_housing"].order)])
    assert_array_equal(np.column_stack(Datasets().load("california_housing")), VALUES[:, ::-1])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"md5_checksum": "0"}, "checksum"),
        ({"name": "iris"}, "'iris', not 'kin8nm'"),
        ({"default_target_attribute": "z"}, "its columns are"),
        ({"names": ["a", "y"]}, "its columns are a, y"),
        ({"url": "kin8nm.arff"}, "not a web address"),
    ],
)
def test_a_wrong_download_is_refused_and_not_cached(publish, changes, reason):
    publish("kin8nm", **changes)
    with pytest.raises(Unavailable, match=reason):
        Datasets().load("kin8nm")
    assert not list(cache_folder().glob("*"))


def test_a_fault_with_one_data_set_does_not_stop_the_next(publish):
    publish("kin8nm")["/api/v1/json/data/308"] = b"<html>Sign in to this network</html>"
    source = Datasets()
    with pytest.raises(Unavailable, match="503"):
        source.load("elevators")
    with pytest.raises(Unavailable, match="308 is not as expected"):
        source.load("puma32H")
    assert len(source.load("kin8nm")[1]) == len(VALUES)


def test_a_silent_server_is_waited_for_only_once(offline, monkeypatch):
    monkeypatch.setattr(datasets, "PATIENCE_SECONDS", 0.05)
    offline.listen()
    source = Datasets()
    for name in OPENML:
        with pytest.raises(Unavailable, match=r"cannot be reached \(timed out\).*give data="):
            source.load(name)
    offline.setblocking(False)
    offline.accept()[0].close()
    with pytest.raises(BlockingIOError):
        offline.accept()


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("a,y\n1,2\n,4\n", "line 3, column 'a'"),
        ("a,y\n1,2\n3,four\n", "line 3.*y"),
        ("a,y\n,2\n,4\n", "line 2, column 'a'"),
        ("y\n1\n2\n", "inputs and then the target"),
    ],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, text, problem):
    (tmp_path / "kin8nm.csv").write_text(text)
    with pytest.raises(ValueError, match=f"kin8nm.csv.*{problem}"):
        Datasets(tmp_path).load("kin8nm")
