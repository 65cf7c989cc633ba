"""Truecasing: a word loses the capital that it has only for starting a sentence."""

from __future__ import annotations

from collections.abc import Sequence

from hpbgpu.text.sentences import first_words


def _folded(word: str) -> str:
    return word.replace("İ", "i").lower()


class Casing:
    def __init__(self, forms: Sequence[str]) -> None:
        # The spellings seen in training; each word's usual one comes first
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
