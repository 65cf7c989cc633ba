"""Truecasing: a word loses the capital that it has only for starting a sentence."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain

from hpbgpu.text.sentences import first_words


def _folded(word: str) -> str:
    return word.replace("İ", "i").lower()


class Casing:
    def __init__(self, forms: Sequence[str]) -> None:
        self.forms = forms  # the spellings seen in training; each word's usual one comes first
        self._known = frozenset(forms)
        self._usual = {_folded(form): form for form in reversed(forms)}

    def truecased(self, tokens: list[str]) -> list[str]:
        """First words, and words in a case that training never saw, take their usual form."""
        known, usual = self._known, self._usual
        cased = [token if token in known else usual.get(_folded(token), token) for token in tokens]
        for place in first_words(tokens):
            if (token := tokens[place])[1:] == token[1:].lower():  # "US" is not "us"
                cased[place] = usual.get(_folded(token), token)
        return cased


def learn_casing(sentences: Iterable[list[str]]) -> tuple[Casing, bool]:
    """Also says whether this text starts its sentences with a capital."""
    everywhere, first = Counter[str](), Counter[str]()
    for tokens in sentences:
        everywhere.update(tokens)
        first.update(tokens[place] for place in first_words(tokens))
    inside = everywhere - first
    seen = set(map(_folded, inside))
    only_first = (word for word, _ in first.most_common() if _folded(word) not in seen)
    forms = chain((word for word, _ in inside.most_common()), only_first)
    capitals = sum(n * (word[0].isupper() - word[0].islower()) for word, n in first.items())
    return Casing([form for form in forms if form.lower() != form.upper()]), capitals > 0


def capitalised(tokens: Sequence[str], language: str) -> list[str]:
    cased = list(tokens)
    for place in first_words(tokens):
        # "iPhone" and addresses stay as they are.
        if (word := cased[place]).islower() and not any(
            sign in word for sign in ("@", "/", "www.")
        ):
            dotted = word[0] == "i" and language in ("tr", "az")
            cased[place] = ("İ" if dotted else word[0].title()) + word[1:]
    return cased
