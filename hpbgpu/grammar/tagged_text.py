"""The tags of target phrases, as they stand in the tagged training text."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, ranges, require
from hpbgpu.core.hashing import mix
from hpbgpu.core.jit import kernel
from hpbgpu.grammar.suffix_array import Phrases, SuffixArray, sample, sample_size
from hpbgpu.text.vocabulary import RESERVED, with_marks

VOTERS = 9  # occurrences that decide a phrase's tags


class TaggedText(NamedTuple):
    array: SuffixArray
    tags: Array  # (tokens,) uint8: ids as in a vocabulary, with the same marks as the text
    usual: Array  # (words,) uint8: each word's commonest tag, or else that of the rarest words

    @classmethod
    def of(cls, text: Ragged, tags: Ragged, words: int, longest: int) -> TaggedText:
        marked, tagged = with_marks(text).values, with_marks(tags).values
        kinds = int(tagged.max()) + 1
        counts = np.bincount(marked.astype(np.int64) * kinds + tagged, minlength=words * kinds)
        counts = counts.reshape(words, kinds)
        totals = counts[:, RESERVED:].sum(1)
        counts[~counts.any(1)] = counts[totals == totals[totals > 0].min()].sum(0)
        array = SuffixArray.of(marked, words, longest)
        return cls(array, tagged.astype(np.uint8), counts.argmax(1).astype(np.uint8))

    def check(self, words: int, tags: int, longest: int) -> None:
        self.array.check(words, longest)
        require(tags <= 2**8, "there are too many tags")
        check_array("tags", self.tags, np.uint8, self.array.text.shape, (0, tags))
        check_array("usual tags", self.usual, np.uint8, (words,), (0, tags))

    def tags_of(self, phrases: Ragged) -> Array:
        """A tag for each word. A phrase that the text lacks gets its words' usual tags."""
        tags, rows = self.usual[phrases.values], np.flatnonzero(phrases.lengths > 1)
        found = self.array.find(phrases.take(rows))
        rows, found = rows[found.occurrences > 0], found.take(found.occurrences > 0)
        places = np.empty(len(rows), np.int64)
        _vote(self, found, np.empty(VOTERS, np.int64), places)
        tags[ranges(phrases.offsets[rows], found.length)] = self.tags[ranges(places, found.length)]
        return tags.astype(np.int32)


@kernel
def _vote(text: TaggedText, phrases: Phrases, ballots: Array, places: Array) -> None:
    """Find an occurrence of each phrase with the tags that most of its samples have."""
    for row in range(len(places)):
        size, most = sample_size(phrases, row, len(ballots)), 0
        for number in range(size):
            place, ballot, votes = sample(text.array, phrases, row, number, size), 1, 0
            for token in range(place, place + phrases.length[row]):
                ballot = mix(ballot, text.tags[token])
            ballots[number] = ballot
            for earlier in range(number + 1):
                votes += ballots[earlier] == ballot
            if votes > most:
                most, places[row] = votes, place
