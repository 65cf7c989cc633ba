"""Translations that come with the input: a glossary's terms, and phrases learnt from corrections.

An offer hangs on the token where it starts, so it follows that token through preordering and
through the cutting of long lines. The search holds it as a copy rule that writes several words.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary

SCORES = 4


class Offer(NamedTuple):
    source: tuple[str, ...]
    target: tuple[str, ...]  # never empty
    links: Sequence[tuple[int, int]]  # (source, target), in target order
    scores: tuple[float, ...]  # natural logs, in the place of a rule's four


class OfferingToken(str):
    """A source token with the offers that start there. A term takes no other translation."""

    offers: Sequence[Offer] = ()
    term: Sequence[str] = ()  # the tokens of the term that it stands for, if it does

    @classmethod
    def of(cls, token: str, offers: Sequence[Offer], term: Sequence[str] = ()) -> OfferingToken:
        offering = cls(token)
        offering.offers, offering.term = offers, term
        return offering


class Offers(NamedTuple):
    """Those of one batch, a row each."""

    tokens: Array  # where each starts
    widths: Array  # how many source tokens it reads
    words: Ragged  # target word ids
    spellings: list[str]  # of `words.values`
    links: Ragged  # (links, 2)
    scores: Array  # (offers, SCORES) float32
    terms: Array  # the tokens that are terms

    def without_terms(self, words: Array) -> Array:
        """The batch's source words as rules may match them."""
        words = words.copy()
        words[self.terms] = UNKNOWN
        return words

    def spelt_out(self, text: Ragged, known: int, copies: list[str]) -> tuple[Ragged, list[str]]:
        """The text with each offer's words in its place, and the words that the vocabulary lacks.

        In `text`, the ids go on from the `known` words to the `copies`, and then to the offers.
        """
        first, extra = known + len(copies), Vocabulary(copies)
        unknown, words = np.flatnonzero(self.words.values == UNKNOWN), self.words.values.copy()
        ids = extra.encode([[self.spellings[place] for place in unknown]], grow=True)
        words[unknown] = ids.values - RESERVED + known
        is_offer = text.values >= first
        offers = text.values[is_offer] - first
        lengths = np.ones(len(is_offer), np.int64)
        lengths[is_offer] = self.words.lengths[offers]
        spelt = np.repeat(text.values, lengths)
        spelt[np.repeat(is_offer, lengths)] = Ragged(words, self.words.offsets).take(offers).values
        return Ragged(spelt, offsets_of(lengths)[text.offsets]), extra.words[RESERVED:]


def find_offers(
    spellings: list[str], target: Vocabulary, widest: int, joined: Array | None = None
) -> Offers | None:
    """The offers whose source tokens still stand together, or None if there are none.

    In a lattice, `joined` says for each token whether the next one follows it on a path.
    """
    if OfferingToken not in set(map(type, spellings)):
        return None
    offering = {at: each for at, each in enumerate(spellings) if isinstance(each, OfferingToken)}
    terms = {at for at, token in offering.items() if token.term}

    def fits(at: int, offer: Offer) -> bool:
        end = at + len(offer.source)
        together = tuple(spellings[at:end]) == offer.source and terms.isdisjoint(range(at + 1, end))
        return end - at <= widest and together and (joined is None or all(joined[at : end - 1]))

    found = [(at, one) for at, token in offering.items() for one in token.offers if fits(at, one)]
    if not found:
        return None
    tokens, offers = zip(*found, strict=True)
    sources, targets, links, scores = zip(*offers, strict=True)
    words, ends = list(chain(*targets)), np.array(list(chain(*links)), np.int32).reshape(-1, 2)
    return Offers(
        np.array(tokens),
        np.array(list(map(len, sources))),
        Ragged.from_lengths(target.lookup(words), list(map(len, targets))),
        words,
        Ragged.from_lengths(ends, list(map(len, links))),
        np.array(scores, np.float32),
        np.array(sorted(terms), np.int64),
    )
