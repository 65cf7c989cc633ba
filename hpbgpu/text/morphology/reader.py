"""What the decoder gets in the place of a source word that has no rule."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from hpbgpu.core.arrays import Ragged, check_array, check_offsets
from hpbgpu.core.parts import Part
from hpbgpu.text.morphology.affixes import Cut, Segmenter, is_prefix, is_suffix
from hpbgpu.text.morphology.letters import LetterModel, code_points, is_spelled, script_of
from hpbgpu.text.morphology.segmentation import Lexicon
from hpbgpu.text.morphology.transliteration import Transliterator, sounds
from hpbgpu.text.processing import Name
from hpbgpu.text.tokens import bare, combines
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

# -ln of the chance that a stem is a name that training lacks: in the target's script, in another,
# and with a capital that a sentence's start may have given it.
_COPY_COST, _FOREIGN_COST, _CAPITAL_COST = 3.0, 1.0, 0.0
_ADDRESS = re.compile(r"://|\w@\w")
_UNKNOWN = "⟪{}⟫"  # not a slot's brackets, or the word "code" would pass for one


class Piece(str):
    """A token in the place of one of the user's words, or of a part of it."""

    word = ""  # all of that word for its first piece, and nothing for the others
    original = ""  # if it was respelt: the letters that it stands for

    @classmethod
    def of(cls, token: str, word: str = "", original: str = "") -> Piece:
        piece = cls(token)
        piece.word, piece.original = word, original or getattr(token, "original", "")
        return piece


def is_affix(token: str) -> bool:
    return isinstance(token, Piece) and (is_prefix(token) or is_suffix(token))


def as_given(token: str) -> str:
    """In the source's own script."""
    return getattr(token, "original", "") or token


class WordReader:
    """Reads a word through its affixes, if the part `subwords` has those; and respells what stays
    unknown, if it lists scripts. `known` has the part's words, and `compound` splits a word."""

    def __init__(
        self, part: Part, known: Vocabulary, compound: Callable[[str], tuple[str, ...]]
    ) -> None:
        self._part, self._known, self._compound = part, known, compound
        self._scripts = frozenset(part.meta.get("scripts", ()))
        self._signs, self._has_affixes = str(part.meta.get("signs", "")), "stems" in part.arrays
        if self._scripts or self._has_affixes:
            check_array("the target's words", part.arrays["in_target"], np.bool_, (len(known),))
        if self._has_affixes:
            self._seen, self._stems = (
                Vocabulary.from_array(part.arrays[name]) for name in ("seen", "stems")
            )
            self._cuts, ids = part.record("cuts", Ragged), (RESERVED, len(known))
            stems = (len(self._stems) - RESERVED,)
            check_array("pieces", self._cuts.values, np.int32, (None,), ids)
            rows = len(self._seen) - RESERVED
            check_offsets("pieces", self._cuts.offsets, rows, len(self._cuts.values))
            check_array("stems", part.arrays["stem_words"], np.int32, stems, ids)
            check_array("stem counts", part.arrays["stem_counts"], np.int32, stems, (1, 2**31))

    def read(self, word: str, name: Name | None = None, is_first: bool = False) -> tuple[str, ...]:
        """`is_first` says that the word may have its capital from its place."""
        first, *more = pieces = self._pieces(word, name, is_first)
        return pieces if pieces == (word,) else (Piece.of(first, word), *map(Piece.of, more))

    def _pieces(self, word: str, name: Name | None, is_first: bool) -> tuple[str, ...]:
        if self._has_affixes and is_spelled(word, self._signs):
            if word in self._seen.ids:  # as training cut it
                ids = self._cuts.row(self._seen.ids[word] - RESERVED).tolist()
                return tuple(self._known.words[piece] for piece in ids)
            if name and is_first and word.istitle():
                name = Name.OR_WORD
            if name is not Name.EXACT and (pieces := self._with_affixes(word, name)):
                return pieces
        return self._as_known(word, name) or (self._respelt(word),)

    def _as_known(self, word: str, name: Name | None) -> tuple[str, ...]:
        """As a compound or with another ending, if it can be read so."""
        first, *more = pieces = self._compound(word)
        if name and (more or name is Name.EXACT or (name is Name.INFLECTED and first.islower())):
            return ()
        return pieces if pieces != (word,) else ()

    def _with_affixes(self, word: str, name: Name | None) -> tuple[str, ...]:
        """Nothing if the word is likeliest as a whole that training lacks."""
        text, is_foreign = word.lower(), self._is_foreign(word)
        cuts = [cut for form in {text, _unaccented(text)} for cut in self._segmenter.known(form)]
        if name is Name.INFLECTED:
            cuts = [cut for cut in cuts if not cut.prefixes and self._word(cut.stem).istitle()]
        if not cuts and not is_foreign:
            return ()
        # A copied name must keep all its letters, so only one that is respelt can have affixes.
        new = [Cut(0, (), text, ())]
        if is_foreign and not name:
            new = list(self._segmenter.cuts(text))
        prior = _CAPITAL_COST if name else _FOREIGN_COST if is_foreign else _COPY_COST
        letters = self._names if is_foreign else self._target_letters
        costs = prior - letters.log_probs(code_points([sounds(cut.stem) for cut in new]))
        costs += [cut.cost for cut in new]
        if cuts and (best := min(cuts)).cost < costs.min():
            return best.tokens(self._word(best.stem))
        best = new[costs.argmin()]
        if best.stem == text or self._as_known(word, name):
            return ()
        return best.tokens(*self._as_known(best.stem, None) or [self._respelt(best.stem)])

    def _word(self, stem: str) -> str:
        """The stem itself, or the commonest word with it if training never saw it alone."""
        return self._known.words[self._part.arrays["stem_words"][self._stems.ids[stem] - RESERVED]]

    def _is_foreign(self, word: str) -> bool:
        return not self._scripts.isdisjoint(map(script_of, word))

    def _respelt(self, word: str) -> str:
        """Digits, signs and letters of other scripts stay, and so does all of an address."""
        if not self._is_foreign(word) or _ADDRESS.search(word):
            return word
        runs = groupby(word, lambda sign: self._is_foreign(sign) or combines(sign))
        texts = [
            self._in_target_script("".join(run)) if is_foreign else "".join(run)
            for is_foreign, run in runs
        ]
        marked = word.replace(bare(word), _UNKNOWN.format(bare(word)))
        return Piece.of("".join(texts) if all(texts) else marked, original=word)

    def _in_target_script(self, word: str) -> str:
        forms = self._target_names if word.istitle() else self._target_forms
        text = self._transliterator(word, forms) if self._transliterator else ""
        if text in forms:
            return forms[text]
        has_no_case = word.lower() == word.upper()
        is_name = self._part.meta.get("capitals") if has_no_case else word[0].isupper()
        return text.upper() if word[1:].isupper() else text.capitalize() if is_name else text

    @cached_property
    def _segmenter(self) -> Segmenter:
        counts, meta = self._part.arrays["stem_counts"].tolist(), self._part.meta
        stems = dict(zip(self._stems.words[RESERVED:], counts, strict=True))
        return Segmenter(Lexicon(meta["prefixes"], stems, meta["suffixes"]))

    @cached_property
    def _target_forms(self) -> dict[str, str]:
        """By their small letters. A name's own form wins."""
        ids = np.flatnonzero(self._part.arrays["in_target"]).tolist()
        words = sorted((self._known.words[word] for word in ids), key=str.istitle)
        return {word.lower(): word for word in words}

    @cached_property
    def _target_names(self) -> dict[str, str]:
        """A word with a capital may become only one of these, and no common word."""
        return {text: word for text, word in self._target_forms.items() if word != text}

    @cached_property
    def _target_letters(self) -> LetterModel:
        return LetterModel(code_points(sounds("\n".join(self._target_forms)).split("\n")))

    @cached_property
    def _spellings(self) -> list[list[tuple[str, str]]]:
        lines = Vocabulary.from_array(self._part.arrays["spellings"]).words[RESERVED:]
        return [[(unit[0], unit[1:]) for unit in line.split()] for line in lines]

    @cached_property
    def _names(self) -> LetterModel:
        """Of the source's transliterated words, or of its stems if the corpus has too few."""
        words: Sequence[str] = ["".join(letter for letter, _ in one) for one in self._spellings]
        return LetterModel(code_points(words or list(map(sounds, self._stems.ids))))

    @cached_property
    def _transliterator(self) -> Transliterator | None:
        if not self._spellings:
            return None
        return Transliterator(self._spellings, self._target_letters)


def _unaccented(text: str) -> str:
    """Without accents and vowel points, which many writers use now and then."""
    return "".join(s for s in unicodedata.normalize("NFD", text) if not unicodedata.combining(s))
