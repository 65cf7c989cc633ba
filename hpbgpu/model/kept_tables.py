"""Keeping the rule tables of batches that come again, as the dev set's do in training."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hpbgpu.core.parts import Part
from hpbgpu.grammar.table import RuleTable
from hpbgpu.model.rule_sources import RULE_PARTS
from hpbgpu.search.protocols import RuleSource
from hpbgpu.text.lattice import Lattice, Source

_MOST_BYTES = 2**29


class KeptTables:
    """It takes tables until they fill `room` bytes. Engines and threads may share one."""

    def __init__(self, room: int = _MOST_BYTES // 4) -> None:
        self._room, self._used = min(room, _MOST_BYTES), 0
        self._tables: dict[Hashable, RuleTable] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptTables, (self._room,)

    def around(self, source: RuleSource, parts: Mapping[str, Part]) -> RuleSource:
        """`source` was opened from these parts. Models with the same rules share tables."""
        rules = tuple(parts[name].digest() for name in RULE_PARTS if name in parts)
        return _KeepingSource(source, rules, self)

    def get(self, key: Hashable) -> RuleTable | None:
        return self._tables.get(key)

    def offer(self, key: Hashable, table: RuleTable) -> None:
        if self._used < self._room:
            self._used += sum(array.nbytes for array in Part.of(table=table).arrays.values())
            self._tables[key] = table

    def clear(self) -> None:
        self._tables, self._used = {}, 0


@dataclass
class _KeepingSource:
    source: RuleSource
    rules: Hashable
    kept: KeptTables

    def table(self, sources: Sequence[Source], max_span: int) -> RuleTable:
        sentences = [tuple(source) for source in sources if not isinstance(source, Lattice)]
        if len(sentences) < len(sources):
            return self.source.table(sources, max_span)
        if (table := self.kept.get(key := (self.rules, tuple(sentences), max_span))) is None:
            self.kept.offer(key, table := self.source.table(sources, max_span))
        return table
