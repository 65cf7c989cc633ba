"""Decoding lines of any length: a long one is split, translated and joined."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log
from hpbgpu.parser.parsed import split_sentence
from hpbgpu.preorder.decoder import Reordered
from hpbgpu.search.decoder import Decoder
from hpbgpu.search.stream import BatchRunner
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.limits import MOST_LISTED_TOKENS, MOST_PIECE_TOKENS
from hpbgpu.translation.word_links import word_links

Result = TypeVar("Result")


@dataclass
class LineTranslations(Translations):
    """They have no trace, as a line may have several derivations side by side."""

    links: Ragged | None = None  # rows of (source token, target token)


class LineRunner:
    def __init__(self, decoder: Decoder) -> None:
        self.batches, self._system = BatchRunner(decoder), decoder.system

    def run(
        self,
        lines: Sequence[Source],
        size: int,
        finish: Callable[[list[int], LineTranslations], Result],
        links: bool = False,
        skip: Callable[[int, str], None] | None = None,
    ) -> Iterator[Result]:
        """Like `BatchRunner.run`. Links need a `size`. A lattice is never split."""
        long = {
            number: line
            for number, line in enumerate(lines)
            if not isinstance(line, Lattice) and len(line) > MOST_PIECE_TOKENS
        }
        short = [number for number in range(len(lines)) if number not in long]

        def finish_short(numbers: list[int], found: Translations) -> Result:
            return finish([short[number] for number in numbers], self._detached(found, links))

        skip_short = (lambda number, problem: skip(short[number], problem)) if skip else None
        yield from self.batches.run([lines[n] for n in short], size, finish_short, skip_short)
        for number, line in long.items():
            try:
                found = self._in_pieces(line, size, links)
            except HpbgpuError as error:  # a piece does not fit in memory
                if skip is None:
                    raise
                skip(number, str(error))
            else:
                yield finish([number], found)

    def _detached(self, found: Translations, links: bool) -> LineTranslations:
        linked = word_links(found) if links else None
        if linked is not None and isinstance(found, Reordered):
            linked = found.in_original(linked)
        return LineTranslations(
            found.sentences, found.words, found.copies, found.totals, found.values, links=linked
        )

    def _in_pieces(self, line: Sequence[str], size: int, links: bool) -> LineTranslations:
        if size > (most := max(1, MOST_LISTED_TOKENS // len(line))):
            log.warning(
                "A line of %d tokens gets a list of %d, as the limit is %s tokens a list.",
                *(len(line), most, f"{MOST_LISTED_TOKENS:,}"),
            )
            size = most
        pieces = split_sentence(line)
        batches = self.batches.run(pieces, size, lambda n, found: (n, self._detached(found, links)))
        found = _concatenated(list(batches), len(self._system.target))
        order = np.argsort(found.sentences, kind="stable")
        lists = Ragged.from_lengths(found.totals[order], np.bincount(found.sentences))
        rows = order[lists.offsets[:-1] + best_sums(lists, max(size, 1))]  # (translations, pieces)

        def joined(table: Ragged) -> Ragged:
            return Ragged(table.values, table.offsets[:: len(pieces)])

        words, linked = found.words.take(rows.ravel()), None
        if found.links is not None:
            linked = found.links.take(rows.ravel())
            before = words.offsets[:-1].reshape(rows.shape)
            source_starts = np.tile(offsets_of(list(map(len, pieces)))[:-1], len(rows))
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
