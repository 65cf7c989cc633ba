"""A rule table for just the phrases of some lattices, from a corpus's suffix arrays."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from itertools import chain

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges, with_room
from hpbgpu.core.hashing import group
from hpbgpu.core.trie import build_trie, pack
from hpbgpu.grammar.suffix_array import Phrases, SuffixArray
from hpbgpu.grammar.suffix_pairs import PAIR, PairScorer, Side
from hpbgpu.grammar.table import LAYOUT, SHAPE, RuleTable, Shapes, child_offsets
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.vocabulary import Vocabulary

MOST_REMEMBERED = 2**21  # pairs, at 32 bytes each


def lattice_phrases(
    array: SuffixArray, words: Vocabulary, lattices: Sequence[Lattice], longest: int
) -> Phrases:
    """The distinct phrases along the lattices' arcs that the text holds."""
    ids = words.lookup(chain.from_iterable(lattice.words for lattice in lattices))
    if not len(ids):
        return array.single(ids)
    sizes = [len(lattice.words) for lattice in lattices]
    first_nodes = offsets_of([lattice.nodes for lattice in lattices])
    shift = np.repeat(first_nodes[:-1], sizes)
    starts = np.concatenate([lattice.starts for lattice in lattices]) + shift
    ends = np.concatenate([lattice.ends for lattice in lattices]) + shift
    positions = np.concatenate([lattice.positions for lattice in lattices])
    contiguous = np.repeat([lattice.contiguous for lattice in lattices], sizes)
    leaving = offsets_of(np.bincount(starts, minlength=first_nodes[-1]))

    # A path is its last arc, and its row in `phrases`. Each round adds a word.
    arcs, (rows, first) = np.arange(len(ids)), group(ids.astype(np.int64))
    phrases, found = array.single(ids[first]), []
    while True:
        occurs = phrases.occurrences > 0
        found.append(phrases.take(occurs))
        if len(found) == longest or not occurs.any():
            return Phrases.concatenate(found)
        _, distinct = group(pack(arcs, rows))
        alive = distinct[occurs[rows[distinct]]]
        nodes = ends[arcs[alive]]
        ways = leaving[nodes + 1] - leaving[nodes]
        paths, onward = np.repeat(alive, ways), ranges(leaving[nodes], ways)
        allowed = ~contiguous[onward] | (positions[onward] == positions[arcs[paths]] + 1)
        arcs, shorter = onward[allowed], rows[paths[allowed]]
        rows, first = group(pack(shorter, ids[arcs]))
        phrases = array.extended(phrases.take(shorter[first]), ids[arcs[first]])


class _Memory:
    """The pairs of phrases met before. When it is full it starts afresh."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._forget()

    def _forget(self) -> None:
        self._entries = np.zeros((3, 0), np.int64)  # sorted keys, first pairs, and sizes
        self._pairs, self._used = np.empty(0, PAIR), 0

    def recall(self, keys: Array) -> tuple[Array, Ragged]:
        """Which keys are known, and their pairs."""
        with self._lock:
            entries, pairs = self._entries, self._pairs
        places = np.searchsorted(entries[0], keys)
        known = np.searchsorted(entries[0], keys, side="right") > places
        _, firsts, sizes = entries[:, places[known]]
        return known, Ragged.from_lengths(pairs.take(ranges(firsts, sizes)), sizes)

    def remember(self, keys: Array, pairs: Ragged) -> None:
        with self._lock:
            if self._used + self._entries.shape[1] > MOST_REMEMBERED:
                self._forget()
            first, self._used = self._used, self._used + len(pairs.values)
            self._pairs = with_room(self._pairs, first, self._used)
            self._pairs[first : self._used] = pairs.values
            new = np.stack([keys, first + pairs.offsets[:-1], pairs.lengths])[:, np.argsort(keys)]
            places = np.searchsorted(self._entries[0], new[0])
            self._entries = np.insert(self._entries, places, new, axis=1)


class PhraseFinder:
    """Builds a rule table for each batch of lattices. Safe to call from several threads."""

    def __init__(self, scorer: PairScorer, source_words: Vocabulary) -> None:
        self._scorer, self._words, self._memory = scorer, source_words, _Memory()

    def table(self, sources: Sequence[Source], max_span: int) -> RuleTable:
        """It also has the phrases that are longer than `max_span`."""
        lattices = list(map(Lattice.of, sources))
        array, longest = self._scorer.corpus.source.array, self._scorer.settings.longest
        phrases = lattice_phrases(array, self._words, lattices, longest)
        keys = pack(phrases.low, phrases.length)
        known, pairs = self._memory.recall(keys)
        if not known.all():
            new = self._scorer.pairs(phrases.take(~known))
            self._memory.remember(keys[~known], new)
            pairs = Ragged.concatenate([pairs, new])
        return self._assembled(phrases.take(np.argsort(~known, kind="stable")), pairs)

    def _assembled(self, phrases: Phrases, pairs: Ragged) -> RuleTable:
        source, target = self._scorer.corpus
        usable = np.flatnonzero(pairs.lengths)
        places, lengths = source.array.suffixes[phrases.low[usable]], phrases.length[usable]
        sources, nodes = build_trie(source.array.text, places, lengths, len(self._words))
        order = np.argsort(nodes)
        pairs = pairs.take(usable[order])
        sizes = np.zeros(sources.size, np.int64)
        sizes[nodes[order]] = pairs.lengths

        rules, words = pairs.values, len(target.array.starts) - 1
        targets = np.zeros((len(rules), 4), np.int32)
        word_runs, targets[:, 0] = build_trie(
            target.array.text, rules["target"], rules["length"], words
        )
        targets[:, SHAPE] = 1 + np.arange(len(rules))
        return RuleTable(
            sources,
            child_offsets(sources),
            offsets_of(sizes),
            targets,
            np.ascontiguousarray(rules["scores"]),
            np.ascontiguousarray(rules["count"]),
            word_runs,
            _shapes(target, rules, np.repeat(lengths[order], pairs.lengths)),
        )


def _shapes(target: Side, rules: Array, source_lengths: Array) -> Shapes:
    """An empty shape, for the decoder's own rules, and then each rule's."""
    starts, lengths = rules["target"], rules["length"]
    layout = np.full((1 + len(rules), LAYOUT), -1, np.int32)
    layout[0, :2], layout[1:, 0], layout[1:, 1] = 0, source_lengths, lengths
    tokens = ranges(starts, lengths)
    first_links, sizes = target.links[starts], target.links[starts + lengths] - target.links[starts]
    links = np.empty((sizes.sum(), 2), np.int32)
    links[:, 0] = target.linked[ranges(first_links, sizes)] - np.repeat(rules["source"], sizes)
    ends = np.repeat(tokens, target.links[tokens + 1] - target.links[tokens])
    links[:, 1] = ends - np.repeat(starts, sizes)
    return Shapes(layout, Ragged.from_lengths(links, np.append(0, sizes)))
