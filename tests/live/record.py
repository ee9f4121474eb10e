"""Record a small store of this version, as a crash would leave it, for later releases to open.

    python -m tests.live.record

Once a release has made them, the files are never rewritten.
"""

import contextlib
import gzip
import json
import sqlite3
import tempfile
from pathlib import Path

import adaptree
from adaptree.live.store import VERSION
from tests.live.streams import crash, play, untidy_calls

FOLDER = Path(__file__).parent / "saved"
CALLS = list(untidy_calls(50, keyed=True))
PROBE = ({"price": 0.5},)


def record(path):
    fleet = adaptree.PerKey(adaptree.DAT(depth=1))
    with adaptree.Live(path, fleet, expire="100000w") as live:
        for price in range(20):
            live.learn({"price": price / 10}, price / 5, key="saved")
        answers = play(live, CALLS[:60])
    live = adaptree.Live(path)
    answers += play(live, CALLS[60:])
    pairs = zip(CALLS, answers, strict=True)
    expected = {
        "status": live.status(),
        "rows": {key: model.rows_seen for key, model in live.model.items()},
        "answers": {call[2]["id"]: answer for call, answer in pairs if call[0] == "predict"},
        "probe": live.predict(*PROBE, key="saved").prediction,
    }
    crash(live, path)
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("VACUUM")
    return expected


if __name__ == "__main__":
    if (target := FOLDER / f"version-{VERSION}.gz").exists():
        raise SystemExit(f"{target} is recorded already")
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        expected = record(store := Path(folder) / "store")
        target.write_bytes(gzip.compress(store.read_bytes(), mtime=0))
    target.with_suffix(".json").write_text(json.dumps(expected) + "\n")
