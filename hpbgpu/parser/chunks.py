"""Base chunks, from tags or from trees. A word in no chunk stands as its tag.

As in the CoNLL-2000 task, chunks don't nest, and a PP is the adposition without its noun phrase.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, ranges
from hpbgpu.parser.trees import LABEL, TAG, TAGS, Trees, among, path_sums

KINDS = (*TAGS, "NP", "VP", "PP", "ADJP", "ADVP")  # a tag's id is its kind's
KIND = {name: index for index, name in enumerate(KINDS)}

_HEADED_BY = {
    **dict.fromkeys(["NOUN", "PROPN", "PRON", "NUM"], "NP"),
    **{"VERB": "VP", "AUX": "VP", "ADP": "PP", "ADJ": "ADJP", "ADV": "ADVP"},
}
_KIND_OF_HEAD = np.array([KIND[_HEADED_BY.get(tag, tag)] for tag in TAGS], np.int32)
# Over tags as single letters. The bounds keep the search linear in a sentence's length.
_PATTERNS = {
    "NP": "DET{0,2}(?:ADV?ADJ|NUM){0,6}[NOUNPROPN]+|DET?NUM+|PRON",
    "VP": "AUX+(?:[PARTADV]{0,2}[AUXVERB])*PART?|VERB+AUX*",
    "PP": "ADP+",
    "ADJP": "ADV{0,3}ADJ+",
    "ADVP": "ADV+",
}
_LETTER = ord("a")
_CHUNK = re.compile(
    "|".join(
        "(" + re.sub("|".join(TAGS), lambda tag: chr(_LETTER + TAG[tag[0]]), pattern) + ")"
        for pattern in _PATTERNS.values()
    )
)


class Chunks(NamedTuple):
    """The chunks of a sentence follow one another and cover it."""

    offsets: Array  # (sentences + 1,) int64, into the others
    kinds: Array  # (chunks,) int32, into KINDS
    starts: Array  # (chunks,) int32: positions in the sentence
    ends: Array  # (chunks,) int32


def chunks_from_tags(tags: Ragged) -> Chunks:
    letters = np.insert(tags.values + _LETTER, tags.offsets[1:], ord(" ")).astype(np.uint8)
    matches = _CHUNK.finditer(letters.tobytes().decode())
    found = np.array([(*match.span(), match.lastindex) for match in matches], np.int64)
    starts, ends, patterns = found.reshape(-1, 3).T
    sizes, starts = ends - starts, starts - np.cumsum(letters == ord(" "))[starts]
    kinds, opens = tags.values.astype(np.int32), np.ones(len(tags.values), np.bool_)
    kinds[starts] = np.array([KIND[name] for name in _PATTERNS])[patterns - 1]
    opens[ranges(starts + 1, sizes - 1)] = False
    return _chunks(tags.offsets, opens, kinds)


def chunks_from_trees(trees: Trees) -> Chunks:
    """A chunk is a run of words that all belong closely to one head."""
    governors, labels = trees.governors(), trees.labels
    tokens, above = np.arange(len(governors)), _KIND_OF_HEAD[trees.tags[governors]]
    close = among(labels, LABEL, "compound flat fixed goeswith clf")
    close |= (above == KIND["NP"]) & among(labels, LABEL, "det det:poss nummod")
    close |= (above == KIND["NP"]) & among(labels, LABEL, "amod nmod:poss") & (tokens < governors)
    close |= (above == KIND["VP"]) & among(labels, LABEL, "aux aux:pass compound:prt")
    close |= (above == KIND["VP"]) & (trees.tags == TAG["PART"])
    close |= (labels == LABEL["case"]) & (trees.tags == TAG["PART"])  # the possessive 's
    close |= among(above, KIND, "ADJP ADVP") & (labels == LABEL["advmod"])
    close &= governors >= 0
    anchors = path_sums(np.where(close, governors, -1), np.where(close, 0, tokens))
    opens = np.diff(anchors, prepend=-1) != 0
    return _chunks(trees.offsets, opens, _KIND_OF_HEAD[trees.tags[anchors]])


def _chunks(offsets: Array, opens: Array, kinds: Array) -> Chunks:
    """From the tokens that open a chunk, and the kinds at those tokens."""
    starts = np.flatnonzero(opens)
    rows = np.searchsorted(starts, offsets)
    firsts = np.repeat(offsets[:-1], np.diff(rows))
    ends = np.append(starts, len(opens))[1:]
    return Chunks(rows, kinds[starts], *((at - firsts).astype(np.int32) for at in (starts, ends)))
