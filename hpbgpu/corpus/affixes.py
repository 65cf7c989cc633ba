"""The extra `split`, where the source has rich morphology: rare words, cut at their affixes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import Workspace, occurrences
from hpbgpu.corpus.preparing import TrainingData
from hpbgpu.text.morphology.affixes import Segmenter
from hpbgpu.text.morphology.letters import is_spelled
from hpbgpu.text.morphology.segmentation import Lexicon, learn_lexicon
from hpbgpu.text.tokens import SIGNS
from hpbgpu.text.vocabulary import UNKNOWN, Vocabulary

# The words seen once foretell how many will be unknown (Good 1953). Affixes pay where those are
# this share of the source's tokens, and so many times the target's; and they take many to learn.
_LEAST_UNKNOWN, _LEAST_RATIO, _LEAST_WORDS = 0.065, 1.4, 1000
_FREQUENT = 32  # a word seen this often stays whole
_SIGN_SHARE = 0.02  # a sign inside this share of the distinct words is a letter, as + in Wixarika
_NO_LETTERS = SIGNS + "./_"  # these make addresses and identifiers


class Affixed(NamedTuple):
    lexicon: Lexicon
    signs: str
    cuts: dict[str, tuple[str, ...]]  # the tokens of each word that is cut
    forms: dict[str, list[str]]  # by stem: its own token, and then its words, commonest first

    def part(self, known: Vocabulary, counts: Array, seen: Sequence[str], cuts: Ragged) -> Part:
        """What a `WordReader` needs. `counts` are those of the `known` words in the new text, which
        has the rows of `cuts` in the place of the words `seen`."""
        used = {known.words[word] for word in np.flatnonzero(counts)}
        forms = {
            stem: next(filter(used.__contains__, all_), "") for stem, all_ in self.forms.items()
        }
        stems = [stem for stem, form in forms.items() if form]
        whole = np.flatnonzero(np.bincount(cuts.owners(), cuts.values == UNKNOWN, cuts.rows) == 0)
        return Part.of(
            {
                "prefixes": self.lexicon.prefixes,
                "suffixes": self.lexicon.suffixes,
                "signs": self.signs,
            },
            seen=Vocabulary(seen[row] for row in whole.tolist()).to_array(),
            cuts=cuts.take(whole),
            stems=Vocabulary(stems).to_array(),
            stem_words=known.lookup(map(forms.__getitem__, stems)),
            stem_counts=np.array([self.lexicon.stems[stem] for stem in stems], np.int32),
        )


def cut_at_affixes(data: TrainingData, counts: Array, space: Workspace) -> Affixed | None:
    """None if the corpus has no use for it. `counts` are those of the source's words."""
    if data.links is not None or not _is_rich(data, counts, space):
        return None  # given links are for whole words
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
    seen = {data.source_words.words[word]: int(counts[word]) for word in order}
    signs = _signs(list(seen))
    words = [word for word in seen if is_spelled(word, signs)]
    usual = {word.lower(): word for word in reversed(words)}
    lexicon = learn_lexicon(list(dict.fromkeys(map(str.lower, words))))
    for word in words:
        if seen[word] >= _FREQUENT:  # it stays whole, so others can be read through it
            lexicon.stems.setdefault(word.lower(), 1)
    segmenter = Segmenter(lexicon)
    found = Affixed(lexicon, signs, {}, {stem: [usual.get(stem, stem)] for stem in lexicon.stems})
    for word in words:
        if not (cut := min(segmenter.known(word.lower()), default=None)):
            continue
        found.forms[cut.stem].append(word)
        is_name = word in data.target_words.ids or (
            word != word.lower() and (lexicon.stems[cut.stem] < 2 or not word.istitle())
        )
        if seen[word] < _FREQUENT and not is_name and (cut.prefixes or cut.suffixes):
            found.cuts[word] = cut.tokens(found.forms[cut.stem][0])
    log.info("Found %d prefixes, %d stems and %d suffixes.", *map(len, lexicon))
    return found


def _is_rich(data: TrainingData, counts: Array, space: Workspace) -> bool:
    sides = (data.source_words, counts), (data.target_words, occurrences(data.target.values, space))
    once = ([words.words[word] for word in np.flatnonzero(seen == 1)] for words, seen in sides)
    source, target = (sum(map(partial(is_spelled, signs=_signs(some)), some)) for some in once)
    share = source / len(data.source.values)
    if is_rich := share >= _LEAST_UNKNOWN and source >= max(_LEAST_RATIO * target, _LEAST_WORDS):
        log.info(
            "The source has rich morphology: %.0f%% of its tokens occur once, %.1f times as many "
            "as the target's. Its rare words are cut at their affixes.",
            *(100 * share, source / max(target, 1)),
        )
    return is_rich


def _signs(words: Sequence[str]) -> str:
    found = Counter(sign for word in words if not word.isalpha() for sign in set(word[1:-1]))
    common = (sign for sign, count in found.items() if count >= _SIGN_SHARE * len(words))
    return "".join(
        sorted(s for s in common if not (s.isalnum() or is_spelled(s) or s in _NO_LETTERS))
    )
