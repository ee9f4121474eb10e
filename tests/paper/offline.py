import socket

import pytest

from adaptree.paper import datasets


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Stand a closed port of this machine in for OpenML, and give the test a cache of its own."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "SERVER", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        yield closed
