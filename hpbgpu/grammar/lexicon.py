"""Lexical weights (Koehn, Och and Marcu, 2003)."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.core.trie import pack
from hpbgpu.text.vocabulary import UNKNOWN

_NULL = UNKNOWN  # never occurs in training text


def lexical_sums(bitext: Bitext) -> tuple[Array, Array]:
    """Running sums of each source and each target token's log weight, both (tokens + 1,).

    No link leaves a rule, so a token weighs the same in every rule that holds it, and a
    rule's lexical weight is a difference of these sums.
    """
    texts = bitext.source.values, bitext.target.values
    linked = bitext.link_tokens()
    # Link each unaligned token to a NULL that stands after the other side's last token.
    loose = [np.setdiff1d(np.arange(len(t)), ends) for t, ends in zip(texts, linked, strict=True)]
    tokens = (
        np.concatenate([linked[0], loose[0], np.full(len(loose[1]), len(texts[0]))]),
        np.concatenate([linked[1], np.full(len(loose[0]), len(texts[1])), loose[1]]),
    )
    words = [np.append(text, _NULL)[ends] for text, ends in zip(texts, tokens, strict=True)]
    _, kind, counts = np.unique(pack(*words), return_inverse=True, return_counts=True)

    def sums(side: int) -> Array:
        given, size = words[1 - side], len(texts[side])
        total = np.bincount(tokens[side], counts[kind] / np.bincount(given)[given], size)[:size]
        return np.append(0, np.cumsum(np.log(total / np.bincount(tokens[side])[:size])))

    return sums(0), sums(1)
