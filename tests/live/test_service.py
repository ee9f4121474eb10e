"""The routes: what they answer, what they refuse, and to whom."""

import asyncio
import contextlib
import datetime as dt
import json
import os
import signal
import socket
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

import adaptree
from adaptree.cli.app import execute
from adaptree.evaluation.checkpoint import Checkpoint
from adaptree.live import server
from adaptree.live.bodies import MOST_BYTES, MOST_ROWS
from adaptree.live.groups import Groups
from adaptree.live.store import Store
from adaptree.live.stream import Stream, UnknownId
from adaptree.storage.files import from_bytes
from tests.live.streams import by_hand, untidy_calls
from tests.models import fingerprint

DAT = adaptree.DAT
JSON = {"Content-Type": "application/json"}
DATA_ROUTES = [("GET", f"/{name}") for name in ("status", "history", "model", "metrics")]
DATA_ROUTES += [("POST", f"/{name}") for name in ("predict", "label", "learn")]


def post(client, route, body):
    reply = client.post(route, content=json.dumps(body, default=str), headers=JSON)
    assert reply.status_code == 200, reply.text
    return json.loads(reply.text, parse_constant=pytest.fail)


def served_model(client):
    return from_bytes(client.get("/model").content)[0]


def everything(client):
    return client.get("/status").json(), client.get("/model").content


def as_body(name, arguments, options):
    fields = {"predict": ["features"], "label": ["id", "target", "weight"]}
    return (
        dict(zip(fields.get(name, ["features", "target", "weight"]), arguments, strict=True))
        | options
    )


def test_replies_have_the_shape_of_their_requests(connect):
    client, row = connect(), {"features": {"x": 1}}
    unbounded = {"prediction": 0.0, "lower": None, "upper": None}
    assert post(client, "/predict", row) == unbounded
    assert post(client, "/predict", [row, row | {"id": 7}]) == [unbounded, unbounded | {"id": 7}]
    assert post(client, "/predict", []) == []
    labels = [{"id": "7", "target": 1}, {"id": 7, "target": 2}]
    assert post(client, "/label", labels) == [
        {"repeat": False, "id": "7"},
        {"repeat": True, "id": 7},
    ]
    twice = [row | {"id": "a", "target": 1}] * 2
    assert [receipt["repeat"] for receipt in post(client, "/learn", twice)] == [False, True]
    assert post(client, "/learn", row | {"target": 1}) == {"repeat": False}
    assert client.get("/status").json()["learned"] == 3


@pytest.mark.parametrize("keyed", [False, True])
def test_json_teaches_what_python_would(keyed, connect):
    model = adaptree.PerKey(DAT()) if keyed else DAT()
    client, calls = connect(model), list(untidy_calls(150, keyed))
    replies = [post(client, f"/{call[0]}", as_body(*call)) for call in calls]
    assert [r["prediction"] for r in replies if "prediction" in r] == by_hand(model, calls)
    assert fingerprint(served_model(client)) == fingerprint(model)


def test_a_number_and_its_text_are_one_key(connect):
    client = connect(adaptree.PerKey(DAT()))
    for key in 7, "7", "8", 8, "08":
        post(client, "/learn", {"features": [1], "target": 1, "key": key})
    assert {k: m.rows_seen for k, m in served_model(client).items()} == {7: 2, "8": 2, "08": 1}
    post(client, "/learn", [{"features": [1], "target": 1, "key": key} for key in (9, "9")])
    assert served_model(client)[9].rows_seen == 2


@pytest.mark.parametrize("key", ["shop", "shop,area"])
def test_a_files_keys_and_categories_are_found_in_any_spelling(key, connect, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    choices = {"shop": [17, 18], "area": ["n", 's, "e"'], "zip": [10115.0, 20095.0]}
    choices["open"] = ["True", "False", "maybe", "soon", "late"]
    table = pl.DataFrame({name: random.choice(values, 400) for name, values in choices.items()})
    y = pl.col("shop") + pl.col("zip") / 1e4 + (pl.col("open") == "True") + (pl.col("area") == "n")
    table.with_columns(y=y).write_csv("old.csv")
    run = f"run old.csv --target y --key {key} --categories zip --model dat --save model"
    assert execute(run.split()) == 0
    assert execute(["predict", "model", "old.csv", "--delay", "0", "--predictions", "out.csv"]) == 0
    expected, saved = pl.read_csv("out.csv")["prediction"], Checkpoint.load(tmp_path / "model")
    client = connect(saved.model, notes={"roles": asdict(saved.roles)})

    def padded(row):
        area = ",n " if row["area"] == "n" else ',"s, ""e"""'
        return f" {row['shop']}.0" + area * ("area" in key)

    truths = {"True": True, "False": False}
    rows = [row | {"open": truths.get(row["open"], row["open"])} for row in table.to_dicts()]
    for spell in padded, lambda row: None:
        replies = post(client, "/predict", [{"features": row, "key": spell(row)} for row in rows])
        assert [reply["prediction"] for reply in replies] == expected.to_list()
    bad = [{"features": {"area": "n"}}, {"features": rows[0] | {"shop": "x" * 300}}]
    bad += [{"features": {}, "key": text} for text in ("17", "17,n,x", "17,", "1\n7,n")] * (
        "area" in key
    )
    for row in bad:
        refusal = client.post("/predict", json=[{"features": rows[0]}, row]).json()
        assert (refusal["row"], refusal["field"]) == (1, "key")


def test_a_list_is_answered_and_learned_as_its_rows_one_by_one(connect):
    calls = [call for call in untidy_calls(600) if call[0] == "learn"]
    client, model = connect(), DAT()
    post(client, "/learn", [as_body(*call) for call in calls])
    by_hand(model, calls)
    assert fingerprint(served_model(client)) == fingerprint(model)
    rows = [{"features": c[1][0], "coverage": [0.5, 0.8][n % 2]} for n, c in enumerate(calls[-9:])]
    for row, reply in zip(rows, post(client, "/predict", rows), strict=True):
        assert reply == post(client, "/predict", row)
        (lower,), (upper,) = model.predict_interval([row["features"]], row["coverage"])
        assert (reply["lower"], reply["upper"]) == (lower, upper)


def test_rows_of_plain_numbers_are_read_as_any_others(connect):
    client, model = connect(), DAT()
    for x in {"a": 1, "b": 2.5}, {"b": True, "a": -3}, {"a": 2, "c": 1}, {"c": 1, "a": 0, "b": 2}:
        post(client, "/learn", {"features": x, "target": 2})
        model.learn_one(x, 2)
    assert fingerprint(served_model(client)) == fingerprint(model)
    assert client.post("/predict", json={"features": {"a": "1", "b": 1, "c": 1}}).is_client_error


GOOD = {"features": {"x": 1, "when": "2025-01-01"}, "id": "good", "key": "k"}


@pytest.mark.parametrize(
    ("route", "change", "status", "field"),
    [
        ("predict", {"features": {"x": "text"}}, 422, "features.x"),
        ("predict", {"features": {"x": [1]}}, 422, "features.x"),
        ("predict", {"features": {"x": 10**400}}, 422, "features.x"),
        ("predict", {"features": {"x": float("inf")}}, 422, "features.x"),
        ("predict", {"features": {"when": "2025-02-30"}}, 422, "features.when"),
        ("predict", {"features": {"when": 5}}, 422, "features.when"),
        ("predict", {"features": {"a": 1, "b": 1}}, 422, "features.b"),
        ("predict", {"features": dict.fromkeys("abcd", 1)}, 422, "features.d"),
        ("predict", {"features": [1]}, 422, "features"),
        ("predict", {"features": 1}, 422, "features"),
        ("predict", {"coverage": 1}, 422, "coverage"),
        ("predict", {"coverge": 0.5}, 422, "coverge"),
        ("predict", {"id": "x" * 257}, 422, "id"),
        ("predict", {"id": "waits"}, 409, "id"),
        ("predict", {}, 429, "id"),
        ("predict", {"key": None}, 422, "key"),
        ("learn", {"key": "third"}, 422, "key"),
        ("learn", {"target": "1"}, 422, "target"),
        ("learn", {"target": float("nan")}, 422, "target"),
        ("learn", {"target": 11}, 422, "target"),
        ("learn", {"weight": -1}, 422, "weight"),
        ("label", {"id": "unknown"}, 404, "id"),
        ("label", {"id": "waits too", "target": 11}, 422, "target"),
    ],
)
def test_a_bad_row_is_named_and_none_of_its_list_is_taken(route, change, status, field, connect):
    fleet = adaptree.PerKey(DAT(bounds=(0, 10)), max_keys=2)
    client = connect(fleet, max_new_columns=3, max_waiting=3)
    post(client, "/learn", [GOOD | {"id": None, "key": key, "target": 1} for key in "kl"])
    post(client, "/predict", [GOOD | {"id": id, "key": "l"} for id in ("waits", "waits too")])
    good = {"predict": GOOD, "learn": GOOD | {"target": 1}, "label": {"id": "waits", "target": 1}}
    before, body = everything(client), [good[route], good[route] | {"id": "bad"} | change]
    reply = client.post(f"/{route}", content=json.dumps(body), headers=JSON)
    assert (reply.status_code, reply.json()["row"], reply.json()["field"]) == (status, 1, field)
    assert reply.json()["detail"].startswith(f"row 1, field {field!r}: ")
    assert everything(client) == before
    assert not post(client, f"/{route}", good[route]).get("repeat")


@pytest.mark.parametrize(
    ("content", "headers", "status"),
    [
        (b"{", JSON, 400),
        (b"\xff", JSON, 400),
        (b"[" * 10_000, JSON, 400),
        (b"5", JSON, 422),
        (b'{"features":{}}', {"Content-Type": "text/plain"}, 415),
        (b'{"features":{}}', {}, 415),
        (b" " * (MOST_BYTES + 1), JSON, 413),
        ([b" " * MOST_BYTES, b" "], JSON, 413),
        (json.dumps([{"features": {}}] * (MOST_ROWS + 1)), JSON, 422),
        (json.dumps([{"features": {f"x{n}": 1}} for n in range(MOST_ROWS)]), JSON, 422),
        (json.dumps({"features": [1] * 100_000}), JSON, 422),
    ],
    ids=range(11),
)
def test_a_bad_body_is_refused(content, headers, status, connect):
    assert connect().post("/predict", content=content, headers=headers).status_code == status


def test_a_refusal_says_what_a_field_may_be(connect):
    client = connect()
    assert "whole number" in client.post("/label", json={"id": 1.5, "target": 1}).json()["detail"]
    assert "weight" in client.post("/label", json={"id": 1, "target": 1, "w": 2}).json()["detail"]


def test_requests_that_arrive_together_share_a_commit_and_fail_alone(store, monkeypatch):
    commits, commit = [], Store.commit

    async def send(groups, route, bodies):
        replies = [groups.submit(route, [body]) for body in bodies]
        return await asyncio.gather(*replies, return_exceptions=True)

    with contextlib.closing(Stream(store, DAT(), {})) as stream:
        monkeypatch.setattr(Store, "commit", lambda self: commits.append(commit(self)))
        groups = Groups(stream)
        asyncio.run(send(groups, "predict", [{"features": [n], "id": n} for n in range(20)]))
        labels = [{"id": n, "target": 1.0} for n in (*range(10), 99, *range(9, 20))]
        replies = asyncio.run(send(groups, "label", labels))
        assert len(commits) == 2
        assert (type(replies[10]), replies.pop(10).row) == (UnknownId, 0)
        assert [reply["repeat"] for (reply,) in replies] == [n == 10 for n in range(21)]


def test_a_signals_requests_are_not_steps_of_one_another(store):
    model = adaptree.Lagged(DAT())
    model.learn(None, np.sin(np.arange(200)))

    async def send(groups):
        return await asyncio.gather(
            *(groups.submit("predict", [{"features": {}}] * 2) for _ in "ab")
        )

    with contextlib.closing(Stream(store, model, {})) as stream:
        for replies in asyncio.run(send(Groups(stream))):
            assert [reply["prediction"] for reply in replies] == model.forecast(2).tolist()


def test_a_token_guards_all_data(connect):
    client = connect(token="s3cret")
    for method, route in DATA_ROUTES:
        for header in "", "Bearer", "Bearer s3cre", "Basic s3cret":
            reply = client.request(method, route, json=[], headers={"Authorization": header})
            assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
        right = {"Authorization": "Bearer s3cret", "Host": "shop.example"}
        assert client.request(method, route, json=[], headers=right).status_code == 200
    assert all(client.get(route).status_code == 200 for route in ("/", "/health", "/openapi.json"))


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9"}, 200),
        ({"Host": "[::1]:8000"}, 200),
        ({"Origin": "http://127.0.0.1:8000", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Host": "other.example:8000", "Origin": "http://other.example:8000"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:9"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_another_sites_page_is_refused(headers, status, connect):
    client = connect()
    for method, route in DATA_ROUTES:
        reply = client.request(method, route, json=[], headers=headers)
        assert reply.status_code == status
        assert "Access-Control-Allow-Origin" not in reply.headers


def test_names_stay_text_and_the_metrics_agree_with_the_status(connect):
    client, name = connect(adaptree.PerKey(DAT())), "'); DROP TABLE waiting; --\"\n\0{}é"
    row = {"features": {name: name}, "key": name}
    post(client, "/predict", [row | {"id": name}, row | {"id": name + "2"}])
    assert post(client, "/label", {"id": name, "target": 3}) == {"repeat": False, "id": name}
    assert list(served_model(client)) == list(client.get("/status").json()["columns"]) == [name]
    families = text_string_to_metric_families(client.get("/metrics").text)
    found = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert found["adaptree_learned_total",] == found["adaptree_waiting",] == 1
    assert found["adaptree_rmse",] == 3
    assert found["adaptree_request_seconds_count", "label", "200"] == 1


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "shop.example"])
def test_any_address_but_loopback_needs_a_token(host, store, monkeypatch, capsys):
    monkeypatch.setenv("ADAPTREE_TOKEN", " ")
    monkeypatch.setattr(server, "socket", None)  # It must not get as far as using one.
    assert execute(["serve", str(store), "--host", host]) == 2
    assert "needs a token: set ADAPTREE_TOKEN" in capsys.readouterr().err
    assert not store.exists()


def test_a_busy_port_or_store_is_refused_plainly(store, capsys):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert execute(["serve", str(store), "--port", str(port := busy.getsockname()[1])]) == 2
    assert f"Error: 127.0.0.1 port {port}: " in capsys.readouterr().err
    with adaptree.Live(store, DAT()):
        assert execute(["serve", str(store), "--port", "0"]) == 2
    assert "one store has one writer" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
def test_sigterm_stops_it_cleanly_and_it_goes_on_from_there(serve, store):
    process, client = serve()
    assert client.get("/health").status_code == 200
    post(client, "/predict", [{"features": [n], "id": n} for n in range(3)])
    post(client, "/label", {"id": 0, "target": 1})
    before = everything(client)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 0
    assert list(store.parent.glob(f"{store.name}*")) == [store]
    assert everything(serve()[1]) == before


@pytest.mark.slow
def test_a_saved_model_predicts_as_the_command_does(serve, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, count = np.random.default_rng(0), 400
    times = [dt.datetime(2025, 1, 1) + dt.timedelta(hours=7 * n) for n in range(count)]
    table = pl.DataFrame(
        {
            "when": times,
            "day": [f"{time:%d/%m/%Y}" for time in times],
            "clock": [f"{time:%H:%M}" for time in times],
            "stamp": [1_700_000_000 + 5000 * n for n in range(count)],
            "shop": random.choice([17, 18], count),
            "zip": random.choice([10115, 20095, 80331], count),
            "sky": random.choice(["sun", " light  rain", "NA"], count),
            "open": random.random(count) < 0.5,
            "heat": np.where(random.random(count) < 0.1, -999, random.normal(size=count).round(3)),
            "note": random.normal(size=count),
        }
    )
    X = table.select(pl.col("zip") / 1e4, "open", pl.col("sky") == "sun", pl.col("heat").clip(-3))
    table = table.with_columns(y=X.to_numpy().sum(axis=1) + [time.hour / 9 for time in times])
    table[:350].write_csv("old.csv")
    table[350:].write_csv("new.csv")
    roles = "--target y --key shop --categories zip --timestamps stamp --ignore note --missing=-999"
    assert execute(f"run old.csv {roles} --save shop.model".split()) == 0

    def by_command(model):
        line = f"predict {model} new.csv --delay 0 --interval 0.9 --predictions out.csv"
        assert execute(line.split()) == 0
        return pl.read_csv("out.csv").select("prediction", "lower", "upper").to_dicts()

    expected, (_, client) = by_command("shop.model"), serve(model="shop.model")
    typed = table[350:].with_columns(day=pl.col("when").dt.date()).to_dicts()
    for rows in typed, pl.read_csv("new.csv", infer_schema=False).to_dicts():
        bodies = [{"features": row, "key": row["shop"]} for row in rows]
        assert post(client, "/predict", bodies) == expected
        assert [post(client, "/predict", body) for body in bodies] == expected

    (tmp_path / "served.model").write_bytes(client.get("/model").content)
    assert by_command("served.model") == expected
    post(client, "/learn", [{"features": r, "key": r["shop"], "target": r["y"]} for r in typed])
    assert execute(["run", "new.csv", "--resume", "shop.model", "--save", "shop.model"]) == 0
    assert fingerprint(served_model(client)) == fingerprint(adaptree.load("shop.model"))


@pytest.mark.slow
@pytest.mark.parametrize("token", ["", "s3cret"], ids=["one model", "keys and a token"])
def test_it_keeps_to_its_own_schema(token, serve, tmp_path):
    (adaptree.PerKey(DAT()) if token else DAT()).save(model := tmp_path / "model")
    _, client = serve("--max-new-columns", "20", model=model, token=token)
    # A row that fits the schema may still not fit the model's columns.
    options = "--checks all --exclude-checks positive_data_acceptance --max-examples 40"
    options += " --generation-deterministic --suppress-health-check all --request-timeout 60"
    command = [sys.executable, "-c", "from schemathesis.cli import schemathesis as s; s()", "run"]
    command += [str(client.base_url.join("/openapi.json")), *options.split()]
    command += ["--header", f"Authorization: Bearer {token}"] * bool(token)
    environment = os.environ | {"NO_PROXY": "127.0.0.1", "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=900)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    assert 'route="label",status="422"' in client.get("/metrics").text
