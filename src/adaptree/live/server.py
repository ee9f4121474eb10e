"""The life of the service's process: taking an address, getting ready, and stopping cleanly."""

import contextlib
import gc
import signal
import socket
from collections.abc import Iterator
from typing import Any

import numpy as np
import uvicorn

from adaptree.errors import RowError
from adaptree.evaluation import models
from adaptree.live.access import is_loopback
from adaptree.live.state import template
from adaptree.live.stream import Stream

TOKEN_VARIABLE = "ADAPTREE_TOKEN"
WARM_UP_ROWS = 300
OBJECTS_PER_COLLECTION = 100_000  # Python's 700 would have each long list walked several times.
SECONDS_TO_FINISH = 5  # For the requests under way, once it is told to stop.


def bind(host: str, port: int, token: str | None) -> socket.socket:
    """It does not listen yet, so a client is turned away at once until the service is ready."""
    if not (token or is_loopback(host)):
        raise ValueError(
            f"other machines could reach {host!r}, so it needs a token: "
            f"set {TOKEN_VARIABLE} to a long random text."
        )
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind, socket.IPPROTO_TCP)
        if not hasattr(socket, "SO_EXCLUSIVEADDRUSE"):  # On Windows it would share a busy port.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        raise OSError(error.errno, error.strerror, f"{host} port {port}") from None
    return listener


def listen(listener: socket.socket) -> str:
    """Returns the address for a browser."""
    listener.listen(socket.SOMAXCONN)
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def warm_up(stream: Stream) -> None:
    """Load or compile every kernel now, on a blank copy, so that no request waits for one."""
    with stream.reading() as state:
        blank = template(state.model).clone()
    models.warm_up(blank)
    X = np.arange(WARM_UP_ROWS)[:, None] % 7.0
    with contextlib.suppress(RowError):
        blank.learn(X, blank.predict(X))  # Its own guesses lie within any bounds.
        blank.predict_interval(X[:1], delay=1)


@contextlib.contextmanager
def until_terminated() -> Iterator[None]:
    """SIGTERM ends the block as if it had finished. Uvicorn passes it on once it has stopped."""

    def stop(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise SystemExit(0)

    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def run(app: Any, listener: socket.socket) -> None:
    gc.freeze()  # A full collection would otherwise walk all of Numba's objects, between requests.
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    config = uvicorn.Config(
        app,
        ws="none",
        lifespan="off",
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=SECONDS_TO_FINISH,
    )
    uvicorn.Server(config).run([listener])
