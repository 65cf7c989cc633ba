"""Cutting raw text into tokens.

The cuts are those of Moses's tokeniser, less any that would harm an address, a tag or a
combining mark. It works a word at a time, so that results can be remembered.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import accumulate, chain, pairwise, zip_longest

from hpbgpu.text.legacy.spacing import Spacing
from hpbgpu.text.segmenters import CJK_RUN, segmenter
from hpbgpu.text.tokens import JOINER, combines

_CONTROLS = [*range(0x20), *range(0x7F, 0xA0)]
_INVISIBLE = [0xAD, 0x61C, 0x200E, 0x200F, 0x2060, *range(0x202A, 0x202F), *range(0x2066, 0x206A)]
_FULL_WIDTH = [*range(0xFF10, 0xFF1A), *range(0xFF21, 0xFF3B), *range(0xFF41, 0xFF5B)]
_PLAIN: dict[int, str] = {
    **dict.fromkeys(_CONTROLS + _INVISIBLE, ""),
    **{code: chr(code - 0xFEE0) for code in _FULL_WIDTH},
    **dict(enumerate(["ff", "fi", "fl", "ffi", "ffl"], 0xFB00)),
    **dict.fromkeys([0x2010, 0x2011], "-"),
    0x200B: " ",
    ord(JOINER): "■",
}
_STRAIGHT = str.maketrans(dict.fromkeys("‘’‚", "'") | dict.fromkeys("“”„", '"') | {"…": "..."})
_WHOLE = re.compile(
    r"""(?:\w+://|www\.)[!-~]*[\w/] | [\w.+-]+@[\w-]+(?:\.[\w-]+)+  # addresses
    | </?\w+/?> | &\#?\w+; | \[[A-Z]+(?:,\d+)?\] | \{\w*\} | %[sd]\b  # tags and placeholders
    | (?<!\w)[@\#]\w+ | \d+(?:[:/]\d+)+ | ([|*=#_~+<>/])\1+""",
    re.VERBOSE | re.ASCII,
)
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")  # in text copied from a terminal
_LONGEST_WORD = 300  # longer ones are not words, and would be slow to search
_LONGEST_RUN = 1000  # characters that a segmenter gets at once
_REMEMBERED_WORDS = 1 << 17


class Tokenizer:
    """`segmenter` names the extra that finds the words of Chinese or Japanese, if one must."""

    def __init__(self, language: str, segmented_by: str | None = None) -> None:
        self.language, self.segmented_by = language, segmented_by
        self.spacing = Spacing(language, unspaced=segmented_by is not None)
        # Curly quotes are the right ones in Chinese and Japanese.
        self._table = _PLAIN if segmented_by else _PLAIN | _STRAIGHT
        self._tokens = lru_cache(_REMEMBERED_WORDS)(self._cut_word)
        self._pieces = lru_cache(_REMEMBERED_WORDS)(self._moses_pieces)

    def tokens(self, line: str) -> list[str]:
        return list(chain.from_iterable(self.words(line)))

    def words(self, line: str) -> list[tuple[str, ...]]:
        """The tokens of each of the line's space-separated words."""
        words = line.split()
        return [
            (word,) if word.isascii() and word.isalnum() else self._tokens(word, _like(word, after))
            for word, after in zip_longest(words, words[1:], fillvalue="A")
        ]

    def _cut_word(self, word: str, after: str) -> tuple[str, ...]:
        parts = _COLOUR_CODE.sub("", word).translate(self._table).split()
        return tuple(token for part in parts for token in self._cut(part, after))

    def _cut(self, word: str, after: str) -> list[str]:
        pieces, done = list[str](), 0
        for run in CJK_RUN.finditer(word) if self.segmented_by else ():
            pieces += self._pieces(word[done : run.start()], "A")
            for start in range(0, len(run[0]), _LONGEST_RUN):
                pieces += segmenter(str(self.segmented_by))(run[0][start : start + _LONGEST_RUN])
            done = run.end()
        pieces += self._pieces(word[done:], after)
        cuts = [cut for cut in accumulate(map(len, pieces[:-1])) if not _at_mark(word, cut)]
        return self.spacing.joined([word[a:b] for a, b in pairwise([0, *cuts, len(word)])])

    def _moses_pieces(self, word: str, after: str) -> list[str]:
        if len(word) > _LONGEST_WORD or all(map(_is_letter, word)):
            return [word] if word else []
        pieces = self._moses(f"x {word} {after}")[1:-1]
        if "".join(pieces) != word:  # Moses gives a few spellings a meaning of its own
            return [word]
        cuts = {
            cut
            for cut in accumulate(map(len, pieces[:-1]))
            if not (_is_letter(word[cut - 1]) and _is_letter(word[cut]))
        }
        for whole in _WHOLE.finditer(word):
            cuts = cuts - set(range(*whole.span())) | set(whole.span())
        return [word[a:b] for a, b in pairwise(sorted(cuts | {0, len(word)}))]

    @cached_property
    def _moses(self) -> Callable[[str], list[str]]:
        from sacremoses import MosesTokenizer

        tokenizer = MosesTokenizer(self.language)
        # Its own tests build a set of all letters at every call.
        tokenizer.islower = str.islower
        tokenizer.isanyalpha = lambda text: any(map(str.isalpha, text))
        return lambda text: tokenizer.tokenize(text, escape=False)


def _like(word: str, after: str) -> str:
    """All of the next word that matters: whether a full stop before it can end a sentence."""
    if not word.endswith("."):
        return "A"
    return "a" if after[0].islower() else "1" if after[0].isdigit() else "A"


def _is_letter(character: str) -> bool:
    return character.isalnum() or character == "_" or combines(character)


def _at_mark(word: str, cut: int) -> bool:
    return combines(word[cut]) or word[cut - 1] == "\u200d"
