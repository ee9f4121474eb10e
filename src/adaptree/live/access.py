"""Who may use the service: programs, and its own page, but no other site's."""

import hmac
import ipaddress
import re
from functools import lru_cache

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

OPEN_PATHS = {"/", "/health", "/openapi.json"}  # They hold no data.


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Access:
    """Middleware that refuses a request before its body is read."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token.encode() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = "headers" in scope and self._refusal(scope["path"], dict(scope["headers"]))
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, path: str, headers: dict[bytes, bytes]) -> JSONResponse | None:
        host = headers.get(b"host", b"")
        # A site that points its own name at this machine would pass for the service's own page.
        if not (self._token or _names_loopback(host)):
            return _forbidden("without a token, the host must be localhost or a loopback address")
        origin, site = headers.get(b"origin"), headers.get(b"sec-fetch-site")
        is_foreign = origin is not None and origin.partition(b"://")[2] != host
        if is_foreign or (site in (b"cross-site", b"same-site") and path != "/"):
            return _forbidden("another site's page may not use this service")
        if self._token and path not in OPEN_PATHS:
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            if not (scheme.lower() == b"bearer" and hmac.compare_digest(token, self._token)):
                detail = {"detail": "this needs the header 'Authorization: Bearer TOKEN'"}
                return JSONResponse(detail, 401, {"WWW-Authenticate": "Bearer"})
        return None


@lru_cache(maxsize=16)
def _names_loopback(host: bytes) -> bool:
    parts = re.fullmatch(r"(?:\[(.*)\]|([^:]*))(?::\d+)?", host.decode("latin-1"))
    return parts is not None and is_loopback(parts[1] or parts[2] or "")


def _forbidden(problem: str) -> JSONResponse:
    return JSONResponse({"detail": problem}, 403)
