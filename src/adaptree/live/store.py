"""The SQLite file that holds a live model. docs/live.md describes its tables."""

import contextlib
import ctypes
import errno
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from adaptree.storage.atomic import StrPath

VERSION = 1
APPLICATION_ID = int.from_bytes(b"adtr")
ROWS_PER_QUERY = 125  # Old builds of SQLite take 999 values.
PROBE_BYTES = 1 << 18

TABLES = (
    "facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID",
    "snapshots (name TEXT PRIMARY KEY, position INTEGER NOT NULL, data BLOB NOT NULL)",
    "journal (stop INTEGER PRIMARY KEY, keys TEXT NOT NULL, records BLOB NOT NULL)",
    "waiting (number INTEGER PRIMARY KEY, id TEXT UNIQUE, time REAL, checksum, key, record BLOB)",
    "learned (number INTEGER PRIMARY KEY, id TEXT UNIQUE, time REAL, checksum, answer BLOB)",
)
SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",  # On macOS, a plain flush stops at the drive's cache.
    "secure_delete = OFF",  # Some builds would overwrite each old snapshot with zeros.
    "temp_store = MEMORY",
    "cache_size = -16384",  # In KiB.
    "journal_size_limit = 16777216",
)


class Store:
    """Writes join one transaction, which is on the disk once `commit` returns."""

    def __init__(self, path: StrPath) -> None:
        self.path, self._process = os.fspath(path), os.getpid()
        if Path(path).is_dir() or not Path(path).resolve().parent.is_dir():
            code = errno.EISDIR if Path(path).is_dir() else errno.ENOENT
            raise OSError(code, os.strerror(code), self.path)
        with self.plain_errors():
            # An absolute path, since to SQLite some names such as ":memory:" are no files.
            self._db = sqlite3.connect(Path(path).resolve(), timeout=0, check_same_thread=False)
            try:
                self.is_new = self._claim()
            except BaseException:
                self._db.close()
                raise

    def _claim(self) -> bool:
        """Take the lock, which lasts until the file is closed. A foreign file is left as it is."""
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        self._db.execute("BEGIN EXCLUSIVE")
        is_new = not self._value("SELECT count(*) FROM sqlite_master")
        if not is_new and self._value("PRAGMA application_id") != APPLICATION_ID:
            raise ValueError(f"{self.path} is a database, but not a store of adaptree")
        if (version := self._value("PRAGMA user_version")) > VERSION:
            raise ValueError(
                f"{self.path} is a store of version {version}, and this adaptree reads up to "
                f"{VERSION}: upgrade to a newer release"
            )
        self._db.rollback()
        for setting in SETTINGS:
            self._db.execute(f"PRAGMA {setting}")
        return is_new

    def create(self) -> None:
        self._db.execute("BEGIN")
        self._db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        self._db.execute(f"PRAGMA user_version = {VERSION}")
        for table in TABLES:
            self._db.execute(f"CREATE TABLE {table}")

    @contextlib.contextmanager
    def plain_errors(self) -> Iterator[None]:
        """SQLite's errors as those of any file: an OSError, or a ValueError for its contents."""
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                problem = "this store is open elsewhere, and one store has one writer"
                raise OSError(errno.EBUSY, problem, self.path) from None
            if code == sqlite3.SQLITE_NOTADB:
                raise ValueError(f"{self.path} is not a store of adaptree") from None
            if code == sqlite3.SQLITE_CORRUPT:
                raise ValueError(f"{self.path} is damaged or cut short") from None
            if not isinstance(error, sqlite3.OperationalError):
                raise
            number = errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO
            raise OSError(number, f"the store cannot be written: {error}", self.path) from None

    def commit(self) -> None:
        self._db.commit()

    def rollback(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._db.rollback()

    def check_room(self) -> None:
        """Raise unless a fair amount can be written."""
        self._db.execute("PRAGMA wal_checkpoint")
        self.put_snapshot("probe", 0, bytes(PROBE_BYTES))
        self._db.execute("DELETE FROM snapshots WHERE name = 'probe'")
        self._db.commit()
        self._db.execute("PRAGMA wal_checkpoint")  # So that the next write has the log to itself.

    @property
    def is_inherited(self) -> bool:
        """Whether this is a forked process, which holds no lock."""
        return os.getpid() != self._process

    def close(self) -> None:
        if not self.is_inherited:
            self._db.close()

    def __del__(self) -> None:
        # In a forked process, even closing would delete the log that the parent is writing.
        if self.is_inherited and hasattr(self, "_db"):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._db))

    def fact(self, name: str) -> Any:
        return json.loads(self._value("SELECT value FROM facts WHERE name = ?", name))

    def put_fact(self, name: str, value: Any) -> None:
        self._db.execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))

    def snapshots(self) -> Iterator[tuple[str, int, bytes]]:
        """Each one's name, the number of the journal's rows that it covers, and its contents."""
        return self._db.execute("SELECT name, position, data FROM snapshots")

    def put_snapshot(self, name: str, position: int, data: bytes) -> None:
        self._db.execute("REPLACE INTO snapshots VALUES (?, ?, ?)", (name, position, data))

    def journal(self) -> Iterator[tuple[int, str, bytes]]:
        """Each entry's position after its last row, its keys as JSON, and its records."""
        return self._db.execute("SELECT stop, keys, records FROM journal ORDER BY stop")

    def append(self, stop: int, keys: str, records: bytes) -> None:
        self._db.execute("INSERT INTO journal VALUES (?, ?, ?)", (stop, keys, records))

    def trim_journal(self, position: int) -> None:
        self._db.execute("DELETE FROM journal WHERE stop <= ?", (position,))

    def waiting(self, ids: Sequence[str]) -> dict[str, tuple[Any, ...]]:
        """For those that wait: (id, checksum, record, key, number)."""
        return self._find("SELECT id, checksum, record, key, number FROM waiting", ids)

    def learned(self, ids: Sequence[str]) -> dict[str, tuple[Any, ...]]:
        """For those that were learned: (id, checksum, answer), with None if never predicted."""
        return self._find("SELECT id, checksum, answer FROM learned", ids)

    def add_waiting(self, rows: Sequence[tuple[str, float, int, Any, bytearray]]) -> None:
        """One statement for many rows is quicker than many, and a bytearray than bytes."""
        for placeholders, some in _query_chunks(rows, "(NULL,?,?,?,?,?)"):
            self._db.execute(
                f"INSERT INTO waiting VALUES {placeholders}", [*chain.from_iterable(some)]
            )

    def add_learned(self, ids: Iterable[str], now: float) -> None:
        rows = [(id, now) for id in ids]
        self._db.executemany("INSERT INTO learned (id, time) VALUES (?, ?)", rows)

    def move_to_learned(self, numbers: Sequence[int], now: float, answer_bytes: int) -> None:
        for placeholders, some in _query_chunks(numbers):
            rows = f"FROM waiting WHERE number IN ({placeholders})"
            kept = f"SELECT NULL, id, ?, checksum, substr(record, 1, ?) {rows}"
            self._db.execute(f"INSERT INTO learned {kept}", (now, answer_bytes, *some))
            self._db.execute(f"DELETE {rows}", some)

    def expire(self, before: float, most_learned: int) -> int:
        """Drop the rows and ids from before this time. Returns how many of them were waiting."""
        # Rows are numbered in order of time, so finding the first to keep takes no index.
        first = "coalesce((SELECT number FROM {} WHERE time >= ? ORDER BY number LIMIT 1), 9e18)"
        surplus = "(SELECT max(number) + 1 - ? FROM learned)"
        self._db.execute(
            f"DELETE FROM learned WHERE number < max({first.format('learned')}, {surplus})",
            (before, most_learned),
        )
        overdue = f"DELETE FROM waiting WHERE number < {first.format('waiting')}"
        return self._db.execute(overdue, (before,)).rowcount

    def latest_time(self) -> float:
        """That of the last row or id to be added, or 0."""
        last = "coalesce((SELECT time FROM {} ORDER BY number DESC LIMIT 1), 0)"
        return self._value(f"SELECT max({last.format('waiting')}, {last.format('learned')})")

    def _find(self, select: str, ids: Sequence[str]) -> dict[str, tuple[Any, ...]]:
        return {
            row[0]: row
            for placeholders, some in _query_chunks(ids)
            for row in self._db.execute(f"{select} WHERE id IN ({placeholders})", some)
        }

    def _value(self, query: str, *arguments: Any) -> Any:
        return self._db.execute(query, arguments).fetchone()[0]


def _query_chunks(
    values: Sequence[Any], placeholder: str = "?"
) -> Iterator[tuple[str, Sequence[Any]]]:
    for start in range(0, len(values), ROWS_PER_QUERY):
        some = values[start : start + ROWS_PER_QUERY]
        yield ",".join([placeholder] * len(some)), some
