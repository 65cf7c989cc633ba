"""A long line is translated in segments. This joins their lists into the line's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.progress import log
from hpbgpu.search.translations import Translations
from hpbgpu.text.limits import MOST_LISTED_TOKENS


@dataclass
class LineTranslations(Translations):
    """They have no trace, as a line may have several derivations side by side."""

    links: Ragged | None = None  # rows of (source token, target token)


def list_size(tokens: int, wanted: int) -> int:
    """How many translations a line of this length may list."""
    if wanted > (most := max(1, MOST_LISTED_TOKENS // tokens)):
        log.warning(
            "A line of %d tokens gets a list of %d, as the limit is %s tokens a list.",
            *(tokens, most, f"{MOST_LISTED_TOKENS:,}"),
        )
    return min(wanted, most)


def joined_segments(
    batches: list[tuple[list[int], LineTranslations]], lengths: list[int], size: int, known: int
) -> LineTranslations:
    """One line's `size` best translations, from the batches of its segments.

    `lengths` are the segments' in tokens, and word ids from `known` on are copies.
    """
    found = _concatenated(batches, known)
    order = np.argsort(found.sentences, kind="stable")
    lists = Ragged.from_lengths(found.totals[order], np.bincount(found.sentences))
    rows = order[lists.offsets[:-1] + best_sums(lists, max(size, 1))]  # (translations, segments)

    def joined(table: Ragged) -> Ragged:
        return Ragged(table.values, table.offsets[:: len(lengths)])

    words, linked = found.words.take(rows.ravel()), None
    if found.links is not None:
        linked = found.links.take(rows.ravel())
        before = words.offsets[:-1].reshape(rows.shape)
        source_starts = np.tile(offsets_of(lengths)[:-1], len(rows))
        shifts = np.column_stack([source_starts, (before - before[:, :1]).ravel()])
        linked = joined(Ragged(linked.values + shifts[linked.owners()], linked.offsets))
    return LineTranslations(
        np.zeros(len(rows), np.int64),
        joined(words),
        found.copies,
        found.totals[rows].sum(1),
        None if found.values is None else sum(found.values[column] for column in rows.T),  # type: ignore[arg-type]
        links=linked,
    )


def _concatenated(
    batches: list[tuple[list[int], LineTranslations]], known: int
) -> LineTranslations:
    """Several batches as one. Word ids from `known` on are copies."""
    copies, words = list[str](), []
    for _, found in batches:
        ids = found.words.values
        words.append(Ragged(np.where(ids < known, ids, ids + len(copies)), found.words.offsets))
        copies += found.copies
    values = [found.values for _, found in batches if found.values is not None]
    links = [found.links for _, found in batches if found.links is not None]
    return LineTranslations(
        np.concatenate([np.array(numbers)[found.sentences] for numbers, found in batches]),
        Ragged.concatenate(words),
        copies,
        np.concatenate([found.totals for _, found in batches]),
        np.concatenate(values) if values else None,
        links=Ragged.concatenate(links) if links else None,
    )


def best_sums(lists: Ragged, size: int) -> Array:
    """(up to size, lists): the best ways to take one score from each falling list, as ranks."""
    sums, steps = np.zeros(1), []
    for number in range(lists.rows):
        scores = lists.row(number)
        # Ranks i and j are no better than (i + 1)(j + 1) - 1 other pairs.
        counts = np.minimum(size // np.arange(1, len(sums) + 1), len(scores))
        earlier, ranks = np.repeat(np.arange(len(sums)), counts), ranges(0 * counts, counts)
        best = np.argsort(-(sums[earlier] + scores[ranks]), kind="stable")[:size]
        sums = sums[earlier[best]] + scores[ranks[best]]
        steps.append((earlier[best], ranks[best]))
    chosen, way = np.empty((len(sums), lists.rows), np.int64), np.arange(len(sums))
    for number, (earlier, ranks) in reversed(list(enumerate(steps))):
        chosen[:, number], way = ranks[way], earlier[way]
    return chosen
