"""How well a translation agrees with those of the training sentences most like its source.

Rules and language models average over the whole corpus. Sentences that resemble the input tend
to come from its kind of text, and show that text's terms, word order and punctuation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, check_offsets
from hpbgpu.core.jit import kernel
from hpbgpu.core.trie import pack
from hpbgpu.lm.packed import text_type
from hpbgpu.rescoring.consensus import posteriors
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.vocabulary import BEGIN, END, Vocabulary, with_marks
from hpbgpu.tune.matches import Expected, expected_matches

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer

MOST_TOKENS = 2_000_000  # of the source. A larger corpus gives an even sample of its pairs
NEIGHBOURS, SHARPNESS, ORDER = 10, 10.0, 2  # a neighbour's share is softmax(sharpness × cosine)
_COMMON = 5000  # a term of more sentences is slow to look up and says little, so it is left out


class Index(NamedTuple):
    """A term is a source word or bigram. Its weight in a cosine is √ln(sentences / its own)."""

    terms: Array  # int64, sorted
    sentences: Ragged  # for each term, those that have it
    scales: Array  # float32: for each sentence, 1 / the length of its vector
    targets: Ragged  # its values and those of `sentences` are uint16 if they fit, or else int32

    @classmethod
    def of(cls, source: Ragged, target: Ragged) -> Index:
        kept = np.arange(0, source.rows, 1 + len(source.values) // MOST_TOKENS)
        keys, owners = _terms(source.take(kept))
        counts = np.unique(keys, return_counts=True)[1]
        is_used = np.repeat(counts <= _COMMON, counts)
        terms, counts = np.unique(keys[is_used], return_counts=True)
        owners = owners[is_used].astype(text_type(len(kept)))
        squares = np.bincount(owners, np.repeat(_rarity(counts, len(kept)), counts), len(kept))
        scales = (1 / np.sqrt(np.maximum(squares, 1e-9))).astype(np.float32)
        words, offsets = target.take(kept)
        targets = Ragged(words.astype(text_type(int(words.max(initial=0)) + 1)), offsets)
        return cls(terms, Ragged.from_lengths(owners, counts), scales, targets)

    def check(self) -> None:
        rows = len(self.scales)
        check_array("the memory's terms", self.terms, np.int64, (None,))
        check_array("the memory's scales", self.scales, np.float32, (None,))
        having, words = self.sentences.values, self.targets.values
        check_array("the memory's sentences", having, text_type(rows), (None,), (0, rows))
        kind = np.uint16 if words.dtype == np.uint16 else np.int32
        check_array("the memory's translations", words, kind, (None,))
        for table, size in ((self.sentences, len(self.terms)), (self.targets, rows)):
            check_offsets("the memory", table.offsets, size, len(table.values))

    def nearest(self, source: Ragged) -> tuple[Array, Array]:
        """Both are (sentences, NEIGHBOURS): rows, and their cosines. A cosine of 0 is no row."""
        keys, owners = _terms(source)
        terms = np.searchsorted(self.terms, keys)
        known = np.flatnonzero(np.searchsorted(self.terms, keys, side="right") > terms)
        known = known[np.argsort(owners[known], kind="stable")]
        terms, owners = terms[known], owners[known]
        counts = self.sentences.offsets[terms + 1] - self.sentences.offsets[terms]
        squares = _rarity(counts, len(self.scales)).astype(np.float32)
        rows = np.zeros((source.rows, NEIGHBOURS), np.int64)
        products, sums = np.zeros(rows.shape, np.float32), np.zeros(len(self.scales), np.float32)
        queries = Ragged(terms, np.searchsorted(owners, np.arange(source.rows + 1)))
        _nearest(self, queries, squares, sums, rows, products)
        lengths = np.sqrt(np.maximum(np.bincount(owners, squares, source.rows), 1e-9))
        return rows, products / lengths[:, None]


def _rarity(counts: Array, sentences: int) -> Array:
    """The square of a term's weight."""
    squares: Array = np.log((1 + sentences) / np.maximum(counts, 1))
    return squares


def _terms(text: Ragged) -> tuple[Array, Array]:
    """Each sentence's distinct terms, sorted, with their sentences."""
    marked = with_marks(text)
    words, owners = marked.values, marked.owners()
    seconds = np.flatnonzero(words != BEGIN)
    singles = seconds[words[seconds] != END]
    keys = np.concatenate([words[singles], pack(words[seconds - 1], words[seconds])])
    owners = np.concatenate([owners[singles], owners[seconds]])
    order = np.lexsort((owners, keys))
    keys, owners = keys[order], owners[order]
    is_new = (np.diff(keys, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
    return keys[is_new], owners[is_new]


@kernel
def _nearest(
    index: Index, queries: Ragged, squares: Array, sums: Array, rows: Array, products: Array
) -> None:
    """`sums` is all zero before and after. Each sentence's `products` are kept sorted."""
    having, starts = index.sentences.values, index.sentences.offsets
    for query in range(len(rows)):
        places = range(queries.offsets[query], queries.offsets[query + 1])
        for place in places:
            term = queries.values[place]
            for row in having[starts[term] : starts[term + 1]]:
                sums[row] += squares[place]
        best, found = products[query], rows[query]
        for place in places:
            term = queries.values[place]
            for row in having[starts[term] : starts[term + 1]]:
                product, sums[row], rank = sums[row] * index.scales[row], 0, len(best) - 1
                if product > best[rank]:
                    while rank and product > best[rank - 1]:
                        best[rank], found[rank] = best[rank - 1], found[rank - 1]
                        rank -= 1
                    best[rank], found[rank] = product, row


@dataclass
class Memory:
    """The rescorer."""

    index: Index
    source: Vocabulary
    uses_tensors: bool = False

    def values(
        self,
        sources: Sequence[Source],
        found: Translations,
        earlier: Array,
        transfer: Transfer | None,
    ) -> Array:
        """A lattice counts as all its arcs' words, in their order."""
        lines = [each.words if isinstance(each, Lattice) else each for each in sources]
        return agreement(self.index, self.source.encode(lines), found.words, found.sentences)


def agreement(index: Index, source: Ragged, translations: Ragged, sentences: Array) -> Array:
    """Each one's words and bigrams, clipped at their expected counts among the neighbours'."""
    rows, cosines = index.nearest(source)
    owners, ranks = np.nonzero(cosines > 0)
    if not len(owners):
        return np.zeros(len(sentences))
    shares = posteriors(owners, SHARPNESS * cosines[owners, ranks].astype(np.float64))
    first = np.searchsorted(owners, np.arange(source.rows + 1))
    wanted = Expected(with_marks(index.targets.take(rows[owners, ranks])), first, shares)
    matches: Array = expected_matches(wanted, with_marks(translations), sentences, ORDER).sum(1)
    return matches
