"""A model's corrections on disk: one SQLite file in its folder.

SQLite's transactions make a confirmed correction outlive any kill, and let several writers take
turns. Each correction lists what it added to the counts, so that removing it takes that back.
"""

from __future__ import annotations

import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.model.folder import CORRECTIONS

_VERSION = 1
_WAIT_SECONDS = 120
_TABLES = """
CREATE TABLE corrections (
    id INTEGER PRIMARY KEY AUTOINCREMENT, source TEXT UNIQUE, target TEXT, time REAL,
    model TEXT, links TEXT, counted TEXT);
CREATE INDEX by_model ON corrections (model);
CREATE TABLE words (source TEXT, target TEXT, count REAL, PRIMARY KEY (source, target))
    WITHOUT ROWID;
CREATE TABLE phrases (
    source TEXT, target TEXT, count REAL, latest INTEGER, links TEXT, trained REAL,
    PRIMARY KEY (source, target)) WITHOUT ROWID;
"""
_ANY_OF = "IN (SELECT value FROM json_each(?))"


class Correction(NamedTuple):
    id: int
    source: str
    target: str
    time: float  # seconds since the epoch
    model: str  # a digest of the parts that it was cut into tokens and linked with
    links: str  # JSON: pairs of tokens

    def links_within(self, sources: int, targets: int) -> list[tuple[int, int]]:
        """They may have been made for an earlier model's tokens."""
        return [(i, j) for i, j in json.loads(self.links) if i < sources and j < targets]


class Phrase(NamedTuple):
    source: str  # tokens, joined by spaces
    target: str
    amount: float  # its count in the corrections
    links: str  # JSON
    trained: float  # the count of its source side in the model's training text


class Counted(NamedTuple):
    """What one correction adds. A word's own count has "" as the other word."""

    words: Sequence[tuple[str, str, float]] = ()
    phrases: Sequence[Phrase] = ()


class Store:
    """An open file. Make one with `reading` or `writing`."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def corrections(self, sources: Sequence[str] | None = None) -> list[Correction]:
        """All, oldest first; or those of these sources."""
        if sources is None:
            return self._corrections("ORDER BY id")
        return self._corrections(f"WHERE source {_ANY_OF}", json.dumps(sources))

    def of_other_models(self, model: str) -> list[Correction]:
        return sorted(self._corrections("WHERE model < ? OR model > ?", model, model))

    def word_counts(self, sources: Sequence[str], targets: Sequence[str]) -> list[Any]:
        query = f"SELECT * FROM words WHERE source {_ANY_OF} AND target {_ANY_OF}"
        return self._rows(query, json.dumps(sources), json.dumps(targets))

    def phrases(self, sources: Sequence[str]) -> list[Phrase]:
        """Of each source side, the latest first."""
        query = f"SELECT source, target, count, links, trained FROM phrases WHERE source {_ANY_OF}"
        rows = self._rows(f"{query} ORDER BY source, latest DESC", json.dumps(sources))
        return list(map(Phrase._make, rows))

    def add(self, correction: Correction, counted: Counted) -> None:
        """Its source must have no correction. An id or a time of 0 is filled in."""
        listed = json.dumps([counted.words, [phrase[:3] for phrase in counted.phrases]])
        row = correction._replace(time=correction.time or time.time())
        added = self._connection.execute(
            "INSERT INTO corrections VALUES (?, ?, ?, ?, ?, ?, ?)",
            (row.id or None, *row[1:], listed),
        )
        self._connection.executemany(
            "INSERT INTO words VALUES (?, ?, ?) "
            "ON CONFLICT DO UPDATE SET count = count + excluded.count",
            counted.words,
        )
        self._connection.executemany(
            "INSERT INTO phrases VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET "
            "count = count + excluded.count, latest = excluded.latest, links = excluded.links",
            [(*phrase[:3], added.lastrowid, *phrase[3:]) for phrase in counted.phrases],
        )

    def remove(self, source: str) -> bool:
        found = self._rows("SELECT counted FROM corrections WHERE source = ?", source)
        if not found:
            return False
        self._rows("DELETE FROM corrections WHERE source = ?", source)
        for table, rows in zip(("words", "phrases"), json.loads(found[0][0]), strict=True):
            where = "WHERE source = ? AND target = ?"
            changes = [(count, *pair) for *pair, count in rows]
            self._connection.executemany(f"UPDATE {table} SET count = count - ? {where}", changes)
            emptied = f"DELETE FROM {table} {where} AND count < 1e-6"
            self._connection.executemany(emptied, [row[:2] for row in rows])
        return True

    def _corrections(self, clause: str, *values: str) -> list[Correction]:
        query = f"SELECT {', '.join(Correction._fields)} FROM corrections {clause}"
        return list(map(Correction._make, self._rows(query, *values)))

    def _rows(self, query: str, *values: str) -> list[Any]:
        return self._connection.execute(query, values).fetchall()


@contextmanager
def reading(folder: Path) -> Iterator[Store | None]:
    """None if the model has no corrections."""
    if not (folder / CORRECTIONS).exists():
        yield None
        return
    with _transaction(folder / CORRECTIONS, "DEFERRED") as (connection, version):
        yield Store(connection) if version else None


@contextmanager
def writing(folder: Path) -> Iterator[Store]:
    """All changes are on the disk when it ends, or none is."""
    with _transaction(folder / CORRECTIONS, "IMMEDIATE") as (connection, version):
        for statement in (
            [] if version else [*_TABLES.split(";"), f"PRAGMA user_version={_VERSION}"]
        ):
            connection.execute(statement)
        yield Store(connection)


@contextmanager
def _transaction(path: Path, kind: str) -> Iterator[tuple[sqlite3.Connection, int]]:
    try:
        with closing(sqlite3.connect(path, _WAIT_SECONDS, isolation_level=None)) as connection:
            connection.execute("PRAGMA trusted_schema=OFF")
            connection.execute("PRAGMA secure_delete=ON")  # a removed text leaves the file
            connection.execute(f"BEGIN {kind}")
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > _VERSION:
                raise HpbgpuError(f"{path} is from a later release. Upgrade hpbgpu.")
            yield connection, version
            connection.execute("COMMIT")
    except sqlite3.OperationalError as error:
        raise HpbgpuError(
            f"{path} can't be used ({error}). Check that its folder can be written and that the "
            "disk has room. Earlier corrections are kept."
        ) from None
    except sqlite3.DatabaseError as error:
        raise DamageError(
            f"{path} is damaged ({error}). Restore a copy, or move it away to use the model "
            "without its corrections."
        ) from None
