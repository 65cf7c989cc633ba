"""A side in another language than its code says, as far as CLD2 knows the languages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cache

import numpy as np
import pycld2

from hpbgpu.core.arrays import Array
from hpbgpu.corpus.checks.stretches import spans, stretches
from hpbgpu.corpus.parallel import Parallel
from hpbgpu.corpus.stored_lines import StoredLines
from hpbgpu.text.languages import distance, language_of

_PASSAGE_LINES, _MOST_PASSAGES = 10, 2000  # a single line is too short to be sure of
_FIRST_BYTES, _LEAST_BYTES = 200, 100  # of a line; of a passage's letters
_LEAST_PERCENT = 90
_SHORTEST = 15  # bytes; shorter lines are mostly names and labels
_WINDOW, _SHARE = 5, 0.8  # so many of so many passages in a row make a stretch
_MOST, _NEARLY_ALL = 0.7, 0.9  # of a side's passages, for a claim about all of it
# CLD2 takes the languages of a group for each other.
_ALIKE = (
    *("bs hr sr", "bg mk sr", "cs sk", "da nb nn no", "af nl", "en sco", "es gl", "id ms"),
    *("rn rw", "xh zu nr ss", "nso st tn", "hi bho mr ne sa", "bo dz", "ja zh"),
)


def wrong_languages(
    text: Parallel[StoredLines], languages: tuple[str, str], ignored: Array
) -> Iterator[str]:
    codes = [language_of(name) or "" for name in languages]
    usable = (np.minimum(text.source.sizes, text.targets[0].sizes) >= _SHORTEST) & ~ignored
    passages = _passages(np.flatnonzero(usable))
    if not len(passages) or not any(codes):
        return
    found = [_identified(side, passages) for side in (text.source, text.targets[0])]
    fits = [[np.isin(side, _alike(code)).mean() for code in codes] for side in found]
    known = [side for side in (0, 1) if codes[side] in _known()]
    if known and all(
        fits[1 - side][side] >= _MOST and fits[side][side] <= 1 - _MOST for side in known
    ):
        side = known[0]
        yield (
            f"the sides seem swapped in all lines: the {languages[1 - side]} side reads as "
            f"{_known()[codes[side]]}, and the {languages[side]} side does not. Swap the files' "
            "names or the columns; data.columns=2,1 takes the source from the second."
        )
        return
    for side in (0, 1):
        is_wrong = _are_wrong(found[side], codes[side])
        if is_wrong.mean() >= _MOST:
            where = "nearly all lines"
        elif wrong := stretches(is_wrong, np.arange(len(passages)), _WINDOW, _SHARE):
            where = spans(text, [range(passages[s[0], 0], passages[s[-1], -1] + 1) for s in wrong])
        else:
            continue
        [(code, _)] = Counter(found[side][is_wrong]).most_common(1)
        yield (
            f"the {languages[side]} side reads as {_known()[code]} in {where}. Replace or remove "
            f"that text, or correct data.{('source', 'target')[side]}."
        )


def _are_wrong(found: Array, code: str) -> Array:
    if code in _known():
        return ~np.isin(found, [*_alike(code), ""])
    # A language that CLD2 lacks passes for a relative here and there. Only a language that has
    # nearly all of the side counts, or one that has long stretches and nothing else.
    named = Counter(filter(None, found)).most_common(1)
    if not (code and named) or distance(code, named[0][0]) is not None:
        return np.zeros(len(found), np.bool_)
    is_named = found == named[0][0]
    long = stretches(is_named, np.arange(len(found)), 2 * _WINDOW, _NEARLY_ALL)
    inside = sum(is_named[each.start : each.stop].sum() for each in long)
    return is_named & (len(found) >= 2 * _WINDOW) & (inside >= _NEARLY_ALL * is_named.sum())


def _passages(pairs: Array) -> Array:
    """(passages, lines): neighbouring pairs, from all over the corpus."""
    size = max(min(_PASSAGE_LINES, len(pairs)), 1)
    passages = pairs[: len(pairs) // size * size].reshape(-1, size)
    return passages[:: len(passages) // _MOST_PASSAGES + 1]


def _identified(lines: StoredLines, passages: Array) -> Array:
    """Each passage's language, or "" where that is in doubt."""
    found = []
    for pairs in passages:
        starts = lines.first_bytes(pairs, _FIRST_BYTES)
        # Repeated lines are no further evidence, and CLD2 refuses control characters.
        distinct = dict.fromkeys(starts.row(line).tobytes() for line in range(starts.rows))
        passage = b" ".join(distinct).decode(errors="ignore")
        if not passage.isprintable():
            passage = "".join(letter if letter.isprintable() else " " for letter in passage)
        is_reliable, size, ((_, code, percent, _), *_) = pycld2.detect(passage, isPlainText=True)
        is_sure = is_reliable and size >= _LEAST_BYTES and percent >= _LEAST_PERCENT
        found.append(language if is_sure and (language := _code(code)) in _known() else "")
    return np.array(found)


def _code(cld_code: str) -> str:
    return language_of("bho" if cld_code == "bh" else cld_code) or ""


@cache
def _known() -> dict[str, str]:
    """The names of CLD2's languages, by our codes."""
    codes = dict(pycld2.LANGUAGES)
    names = {_code(codes[name]): name for name in reversed(pycld2.DETECTED_LANGUAGES)}
    names |= {"nb": "NORWEGIAN"}
    return {code: name.replace("_", " ").title() for code, name in names.items() if code}


def _alike(code: str) -> list[str]:
    return [code, *(other for group in _ALIKE if code in group.split() for other in group.split())]
