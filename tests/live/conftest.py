import asyncio
import contextlib
import os
import re
import subprocess
import sys
import time

import httpx
import pytest

import adaptree
from adaptree.live import stream as streams
from adaptree.live.service import new_app
from adaptree.live.stream import Stream

PATIENCE = 600  # In seconds. A first start compiles.


class InProcess(httpx.BaseTransport):
    """Calls an application with no socket."""

    def __init__(self, app):
        self._transport = httpx.ASGITransport(app)

    def handle_request(self, request):
        async def call():
            reply = await self._transport.handle_async_request(request)
            return httpx.Response(
                reply.status_code, headers=reply.headers, content=await reply.aread()
            )

        request.read()
        return asyncio.run(call())


@pytest.fixture
def store(tmp_path):
    return tmp_path / "shop.live"


@pytest.fixture
def clock(monkeypatch):
    """The store's time, which passes only when a test adds to `now`. `error` sets it wrong."""

    class Clock:
        now, error = 1.7e9, 0

        def time(self):
            return self.now + self.error

        def monotonic(self):
            return self.now - 1e9

    monkeypatch.setattr(streams, "time", clock := Clock())
    return clock


@pytest.fixture
def connect(store):
    """Makes a client of a service within this process."""
    with contextlib.ExitStack() as stack:

        def connect(model=None, token=None, notes=None, **limits):
            model = adaptree.DAT() if model is None else model
            stream = stack.enter_context(contextlib.closing(Stream(store, model, limits, notes)))
            return stack.enter_context(
                httpx.Client(
                    transport=InProcess(new_app(stream, token)), base_url="http://127.0.0.1:8000"
                )
            )

        yield connect


@pytest.fixture
def serve(store, tmp_path):
    """Starts the real command on a free port. Returns its process, and a client."""
    adaptree.DAT().save(first := tmp_path / "first.model")
    with contextlib.ExitStack() as stack:

        def serve(*options, model=first, token=""):
            log = tmp_path / "serve.log"
            command = [sys.executable, "-m", "adaptree", "serve", store, "--from", model]
            with log.open("w") as errors:
                process = subprocess.Popen(
                    [*command, "--port", "0", *options],
                    stderr=errors,
                    env=os.environ | {"ADAPTREE_TOKEN": token},
                )
            stack.callback(process.wait)
            stack.callback(process.kill)
            deadline = time.monotonic() + PATIENCE
            while not (found := re.search(r"(http://127.0.0.1:\d+)\n", log.read_text())):
                assert process.poll() is None, log.read_text()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            client = httpx.Client(base_url=found[1], headers=headers, timeout=60, trust_env=False)
            return process, stack.enter_context(client)

        yield serve
