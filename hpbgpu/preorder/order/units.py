"""The units that change places: a segmentation's parts, with a verb complex as one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.hashing import hash_rows
from hpbgpu.parser.segmentations import CELL, END, HEAD, NONE, ROLE, START, WORD_TAG, Segmentations
from hpbgpu.parser.trees import LABEL, LABELS, TAG, TAGS, among

KINDS = len(LABELS) + len(TAGS)

_IS_VERB = among(np.arange(len(TAGS)), TAG, "VERB AUX")
_HELPS = among(np.arange(len(LABELS)), LABEL, "aux aux:pass compound:prt")


class Units(NamedTuple):
    """Segmentations in which a verb complex stands at its first word, and is a cell itself."""

    rows: Segmentations
    sums: Array  # (parts, ...): of some values over each part's words

    @classmethod
    def of(cls, rows: Segmentations, running: Array, verb_complexes: bool) -> Units:
        """`running` is (words + 1, ...): the sums over the words before each."""
        parts, owners = rows.parts.values, rows.parts.owners()
        sums = running[parts[:, END]] - running[parts[:, START]]
        heads = parts[:, ROLE] == HEAD
        helper = _HELPS[parts[:, ROLE]] | (parts[:, WORD_TAG] == TAG["PART"])
        member = heads | (helper & (parts[:, CELL] == NONE))
        sizes = np.bincount(owners[member], minlength=rows.parts.rows)
        grouped = _IS_VERB[parts[heads, WORD_TAG]] & (sizes > 1) & (sizes < rows.parts.lengths)
        if not (verb_complexes and grouped.any()):
            return cls(rows, sums)

        member &= grouped[owners]
        inner = Ragged.from_lengths(parts[member], sizes[grouped])
        cells = rows.cells.max() + 1 + np.arange(inner.rows, dtype=np.int32)
        parts, inner_sums, kept = parts.copy(), sums[member], ~member
        firsts = np.flatnonzero(member)[inner.offsets[:-1]]
        parts[firsts] = parts[member & heads]
        sums[firsts] = np.add.reduceat(inner_sums, inner.offsets[:-1])
        parts[firsts, CELL], kept[firsts] = cells, True
        outer = Ragged.from_lengths(parts[kept], np.bincount(owners[kept]))
        joined = Segmentations(
            np.concatenate([rows.cells, cells]),
            np.concatenate([rows.log_probs, np.zeros(inner.rows)]),
            Ragged.concatenate([outer, inner]),
        )
        return cls(joined, np.concatenate([sums[kept], inner_sums]))

    def kinds(self) -> Array:
        """What the factored model knows of each part: its role, or its tag if it has no label."""
        roles, tags = self.rows.parts.values[:, ROLE], self.rows.parts.values[:, WORD_TAG]
        return np.where(roles == LABEL["dep"], len(LABELS) + tags, roles)

    def heads(self) -> Array:
        """The part that is each row's head."""
        return np.flatnonzero(self.rows.parts.values[:, ROLE] == HEAD)

    def configurations(self, by: str) -> Array:
        """A hash of each row: its head's tag and place, and its dependents' tags or labels."""
        parts = self.rows.parts
        tags = parts.values[:, WORD_TAG]
        symbols = tags if by == "tags" else self.kinds()
        return hash_rows(np.where(parts.values[:, ROLE] == HEAD, ~tags, symbols), parts.offsets)
