"""Carrying a tree over to other tokens of the same text.

Treebanks have *do n't* and *zu dem* where translation corpora have *don 't* and *zum*.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from functools import lru_cache

import numpy as np

from hpbgpu.core.arrays import Array, offsets_of
from hpbgpu.parser.conllu import Sentence
from hpbgpu.parser.trees import LABEL, NO_HEAD, TAG, Trees
from hpbgpu.text.escapes import unescape
from hpbgpu.text.spacing import JOINER

_PLAIN = str.maketrans(
    dict.fromkeys("‘’‚`´", "'")
    | dict.fromkeys("“”„«»", '"')
    | dict.fromkeys("‐‑–—", "-")
    | {"…": "...", JOINER: "", " ": ""}
)
_BEFORE_APOSTROPHE = re.compile(r"(?<=\w)(?=['’]\w)")


@lru_cache(1 << 17)
def folded(word: str) -> str:
    """The word without what tokenisers and truecasers change: case, escapes and quote styles."""
    plain = unescape(word).lower().translate(_PLAIN).replace("''", '"')
    return "-" if plain in ("--", "@-@") else plain


def moses_tokens(sentence: Sentence) -> list[str]:
    """Roughly as Moses cuts the text: whole at hyphens, and cut before an inner apostrophe."""
    text = ""
    for token, after in zip(sentence.surface, sentence.surface[1:], strict=False):
        hyphen = token.form == "-" and text[-1:].isalnum() and after.form[:1].isalnum()
        hyphen |= after.form == "-" and token.form[-1:].isalnum() and not after.spaced
        clitic = after.form.lower() in ("n't", "n’t")
        text += token.form + " " * (token.spaced or not (hyphen or clitic))
    text += "".join(token.form for token in sentence.surface[-1:])
    return _BEFORE_APOSTROPHE.sub(" ", text).split()


def tree_over(sentence: Sentence, tokens: Sequence[str]) -> Trees:
    """The sentence's tree over `tokens`, which spell its text in any case and with any cuts.

    A token that holds several words stands for the highest. Further tokens of one word depend
    on the token that holds its middle.
    """
    tree, spelled = sentence.tree, list(map(folded, tokens))
    if spelled == list(map(folded, sentence.words)):
        return tree
    if not (tokens and sentence.words):
        count = len(tokens)
        labels = np.where(np.arange(count), LABEL["dep"], LABEL["root"])
        return Trees.single([TAG["X"]] * count, np.arange(count) - 1, labels)
    text, spans = _word_spans(sentence)
    cuts = _cuts_in(text, spelled)
    # Each word goes to the token that holds its middle.
    middles = (spans[:, 0] + spans[:, 1] - 1) // 2
    home = np.searchsorted(cuts[1:-1], middles, side="right")
    order = np.lexsort((tree.depths(), home))
    homes, firsts = np.unique(home[order], return_index=True)
    highest = order[firsts]

    inside = np.searchsorted(spans[:, 0], cuts[:-1], side="right").clip(1) - 1
    marks = np.array([not any(map(str.isalnum, token)) for token in spelled])
    heads = home[inside]
    tags = np.where(marks, TAG["PUNCT"], tree.tags[inside])
    labels = np.where(marks, LABEL["punct"], LABEL["flat"])
    heads[homes] = np.where(tree.heads[highest] < 0, NO_HEAD, home[tree.heads[highest]])
    tags[homes], labels[homes] = tree.tags[highest], tree.labels[highest]
    return Trees.single(tags, heads, labels)


def _word_spans(sentence: Sentence) -> tuple[str, Array]:
    """The folded text, and each word's characters in it. *zu* and *dem* both get all of *zum*."""
    forms, spans, start = [], [], 0
    for token in sentence.surface:
        form, parts = folded(token.form), [folded(sentence.words[word]) for word in token.words]
        if "".join(parts) == form:
            for part in parts:
                spans.append((start, start := start + len(part)))
        else:
            spans += [(start, start := start + len(form))] * len(parts)
        forms.append(form)
    return "".join(forms), np.array(spans)


def _cuts_in(text: str, tokens: list[str]) -> Array:
    """Where each token starts in `text`, and the last one ends."""
    cuts, joined = offsets_of(list(map(len, tokens))), "".join(tokens)
    if joined == text:
        return cuts
    blocks = SequenceMatcher(None, joined, text).get_matching_blocks()
    known = np.array([(a + step, b + step) for a, b, size in blocks for step in (0, size)])
    return np.interp(cuts, known[:, 0], known[:, 1]).astype(np.int64)
