"""Writing a word in the target's script, as the corpus's own names were written."""

from __future__ import annotations

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Container, Sequence

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.text.morphology.letters import EDGE, LetterModel, code_points, extended, is_spelled
from hpbgpu.text.morphology.mining import Spelling

_BEAM, _MOST_CHOICES = 60, 24  # spellings of a word; of a letter
_TARGET_WEIGHT = 0.3  # of the target's letter model
_LETTER_BONUS = 2.3  # natural logs: about what that model takes for a letter
_KNOWN_BONUS = 5.0  # natural logs, for a word of the target text


def sounds(word: str) -> str:
    """In small letters, with Hangul's syllables and accented letters taken apart."""
    return unicodedata.normalize("NFKD", word.lower())


class Transliterator:
    """A trigram model of (source letter, target letters) proposes spellings, and the target's
    words choose among them. `target` is the model of those words' letters."""

    def __init__(self, spellings: Sequence[Spelling], target: LetterModel) -> None:
        units = Counter(unit for spelling in spellings for unit in spelling)
        ids = {unit: number for number, (unit, _) in enumerate(units.most_common(), 1)}
        self._joint = LetterModel(Ragged.from_rows([[ids[u] for u in one] for one in spellings]))
        self._texts = np.array(["", *(text for _, text in ids)], object)
        choices = defaultdict[str, list[int]](list)
        for (letter, _), number in ids.items():
            choices[letter].append(number)
        self._choices = {letter: np.array(some[:_MOST_CHOICES]) for letter, some in choices.items()}
        self._target = target

    def __call__(self, word: str, known: Container[str]) -> str:
        """In small letters, as the `known` words are. It is "" if the corpus's names lack one of
        the word's letters."""
        if not is_spelled(word):
            return ""
        scores, histories = np.zeros(1), np.zeros(1, np.int64)
        texts: Array = np.array([""], object)
        for letter in sounds(word):
            if (units := self._choices.get(letter)) is None:
                if unicodedata.category(letter)[0] == "L":
                    return ""
                continue  # a rare accent is left out
            totals = scores[:, None] + self._joint.next_log_probs(histories[:, None], units)
            rows, columns = np.divmod(np.argsort(-totals, None, "stable")[:_BEAM], len(units))
            scores, histories = totals[rows, columns], extended(histories[rows], units[columns])
            texts = texts[rows] + self._texts[units[columns]]
        letters = code_points(sounds("\n".join(texts)).split("\n"))
        scores += self._joint.next_log_probs(histories, EDGE)
        scores += _TARGET_WEIGHT * (
            self._target.log_probs(letters) + _LETTER_BONUS * letters.lengths
        )
        scores += _KNOWN_BONUS * np.fromiter(map(known.__contains__, texts), np.bool_)
        return texts[np.argmax(np.where(letters.lengths > 0, scores, -np.inf))]
