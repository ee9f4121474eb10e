"""The routes of `adaptree serve`."""

import base64
import hashlib
import logging
import re
import time
from importlib.resources import files
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic import ValidationError
from pydantic_core import from_json, to_json

import adaptree
from adaptree.errors import RowError
from adaptree.live import bodies
from adaptree.live.access import OPEN_PATHS, Access
from adaptree.live.bodies import MOST_BYTES, MOST_ROWS, Body
from adaptree.live.groups import Groups
from adaptree.live.metrics import MEDIA_TYPE, Metrics
from adaptree.live.stream import FieldError, ReusedId, Stream, TooManyWaiting, UnknownId
from adaptree.storage.files import to_bytes
from adaptree.tables.base import listed

JSON, BINARY = "application/json", "application/octet-stream"
PRIVATE = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
SECONDS_BETWEEN_LOGS = 10

POSTS = {
    "predict": (
        bodies.RowToPredict,
        bodies.Prediction,
        "Predict rows. Those with an id then wait.",
    ),
    "label": (bodies.Label, bodies.Receipt, "Learn the rows that wait under these ids."),
    "learn": (bodies.RowToLearn, bodies.Receipt, "Learn rows whose targets are known."),
}
STATUSES: dict[type, int] = {UnknownId: 404, ReusedId: 409, TooManyWaiting: 429}
REFUSALS = {
    400: "The body is not JSON.",
    401: "The token is missing or wrong.",
    403: "The request came from another site's page.",
    404: "An id is unknown, or its row has expired.",
    409: "An id was given before, for another row.",
    413: "The body has too many bytes.",
    415: "The body is not declared as JSON.",
    422: "A field cannot be used, or there are too many rows, columns or keys.",
    429: "Too many rows wait.",
    507: "The store cannot be written, as when the disk is full.",
}


class Refused(Exception):
    def __init__(self, status: int, problem: str, row: int | None = None, field: str = "") -> None:
        places = [f"row {row}"] * (row is not None) + [f"field {field!r}"] * bool(field)
        self.status = status
        detail = f"{', '.join(places)}: {problem}" if places else problem
        body = {"detail": detail, "row": row, "field": field or None}
        self.body = {name: value for name, value in body.items() if value is not None}


def new_app(stream: Stream, token: str | None) -> FastAPI:
    # The usual pages of documentation are left out, since they fetch scripts from elsewhere.
    app = FastAPI(title="adaptree", version=adaptree.__version__, docs_url=None, redoc_url=None)
    app.add_middleware(Access, token=token)
    posts, page = _Posts(stream), files(__package__).joinpath("page.html").read_text("utf-8")
    page_headers = PRIVATE | {"Content-Security-Policy": _policy(page)}

    @app.get("/health", responses=_refusals(403))
    async def health() -> Response:
        """The service listens only once its model is compiled."""
        return Response(b'{"ready":true}', media_type=JSON)

    for route in POSTS:
        posts.add(app, route)

    @app.get("/status", response_model=bodies.Status, responses=_refusals(401, 403))
    async def status() -> Response:
        """Counts since the store began, and the scores of the last 1,000 labels."""
        return JSONResponse(stream.status(), headers=PRIVATE)

    @app.get("/history", response_model=list[bodies.Point], responses=_refusals(401, 403))
    async def history() -> Response:
        """The scores over time, the oldest first."""
        with stream.reading() as state:
            return JSONResponse(state.scores.history(), headers=PRIVATE)

    @app.get("/model", response_class=Response, responses=_content(BINARY) | _refusals(401, 403))
    async def model() -> Response:
        """The model's file, for `adaptree.load` and `adaptree predict`."""
        with stream.reading() as state:
            return Response(to_bytes(state.model, stream.notes), media_type=BINARY, headers=PRIVATE)

    text = _content("text/plain") | _refusals(401, 403)

    @app.get("/metrics", response_class=Response, responses=text)
    async def metrics() -> Response:
        """The status and the requests' times, for Prometheus."""
        return Response(posts.metrics.text(), media_type=MEDIA_TYPE, headers=PRIVATE)

    @app.get("/", response_class=HTMLResponse, responses=_refusals(403))
    async def watch() -> Response:
        """A page to watch it on."""
        return HTMLResponse(page, headers=page_headers)

    if token:
        schema = app.openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path in schema["paths"].keys() - OPEN_PATHS:
            for operation in schema["paths"][path].values():
                operation["security"] = [{"token": []}]
    return app


class _Posts:
    """These read their own bodies, to stop at the limit and to take less time."""

    def __init__(self, stream: Stream) -> None:
        self._groups, self.metrics = Groups(stream), Metrics(stream)
        self._next_log = 0.0

    def add(self, app: FastAPI, route: str) -> None:
        row, reply, description = POSTS[route]
        body = Body(row)

        async def post(request: Request) -> Response:
            start = time.perf_counter()
            try:
                status, answer = 200, await self._answer(route, body, await _read(request))
            except Refused as refused:
                status, answer = refused.status, refused.body
            self.metrics.requests(route, status).observe(time.perf_counter() - start)
            return Response(to_json(answer, inf_nan_mode="null"), status, media_type=JSON)

        app.post(
            f"/{route}",
            name=route,
            description=f"{description} A list is taken whole or not at all.",
            response_model=reply | list[reply],  # type: ignore[valid-type]
            responses=_refusals(*REFUSALS),
            openapi_extra=body.openapi(),
        )(post)

    async def _answer(self, route: str, body: Body, data: bytes) -> Any:
        try:
            given = from_json(data, cache_strings="keys")
        except ValueError as error:
            raise Refused(400, f"the body is not JSON: {error}") from None
        is_list = type(given) is list
        try:
            items = body.check(given if is_list else [given])
            replies = await self._groups.submit(route, items) if items else []
        except ValidationError as error:
            raise _invalid(error, body) from None
        except RowError as error:
            status = STATUSES.get(type(error), 422)
            raise Refused(status, error.problem, error.row or 0, _field(error)) from None
        except OSError as error:
            if time.monotonic() >= self._next_log:
                self._next_log = time.monotonic() + SECONDS_BETWEEN_LOGS
                logging.getLogger("adaptree").error("%s: %s.", error.filename, error.strerror)
            raise Refused(507, f"{error.strerror}. Nothing was taken: try again later") from None
        return replies if is_list else replies[0]


async def _read(request: Request) -> bytes:
    headers = dict(request.scope["headers"])
    # Another site's form cannot declare JSON.
    if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() != JSON.encode():
        raise Refused(415, f"this needs the header 'Content-Type: {JSON}'")
    declared, parts, size = int(headers.get(b"content-length", 0)), [], 0
    while max(declared, size) <= MOST_BYTES:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise Refused(400, "the body was cut short")
        parts.append(message.get("body", b""))
        size += len(parts[-1])
        if size <= MOST_BYTES and not message.get("more_body"):
            return b"".join(parts)
    raise Refused(413, f"a body has at most {MOST_BYTES:,} bytes: send shorter lists")


def _invalid(error: ValidationError, body: Body) -> Refused:
    first = error.errors(include_url=False, include_input=False)[0]
    if not first["loc"]:
        return Refused(422, f"a list has at most {MOST_ROWS:,} rows")
    row, *inside = first["loc"]
    if not inside:
        return Refused(422, "a row must be a JSON object", int(row))
    field, problem = str(inside[0])[:100], first["msg"][0].lower() + first["msg"][1:]
    if first["type"] == "string_type":  # The first of the two types that an id or a key may have.
        problem = "it must be text, or a whole number of at most 64 bits"
    elif first["type"] == "extra_forbidden":
        problem = f"this route takes only {listed(body.fields)}"
    return Refused(422, problem, int(row), field)


def _field(error: RowError) -> str:
    if error.column is not None:
        return str(error.column) if isinstance(error, FieldError) else f"features.{error.column}"
    named = re.match(r"(?:for the key .*, )?the (target|key) ", error.problem, re.DOTALL)
    return named[1] if named else "features"


def _refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {JSON: {"schema": {"$ref": "#/components/schemas/Refusal"}}}
    refusals: dict[int | str, dict[str, Any]] = {
        status: {"description": REFUSALS[status], "content": content} for status in statuses
    }
    if 400 in refusals:  # Giving a model once registers the schema that the others refer to.
        refusals[400] = {"description": REFUSALS[400], "model": bodies.Refusal}
    return refusals


def _content(media_type: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {media_type: {}}}}


def _policy(page: str) -> str:
    """The browser runs the page's own script and style, and fetches only from this service."""
    rules = ["default-src 'none'", "connect-src 'self'", "img-src data:", "base-uri 'none'"]
    rules += ["form-action 'none'", "frame-ancestors 'none'"]
    for tag, text in re.findall(r"<(script|style)>(.*?)</\1>", page, re.DOTALL):
        digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        rules.append(f"{tag}-src 'sha256-{digest}'")
    return "; ".join(rules)
