"""Reading the source's capitals, which may mark a name, a style or a sentence's start."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hpbgpu.text.processing import Name
from hpbgpu.text.raw.casing import CAPITAL, TITLE, UPPER, Casing, line_case
from hpbgpu.text.raw.spans import SLOTS
from hpbgpu.text.tokens import is_word

_LONGEST_ACRONYM = 3  # MIT is not "mit", but STRASSE is "Straße"
_RARE = 2  # a word seen this often or less shows what happens to unknown ones
_LEAST_EVIDENCE = 20


@dataclass
class NameRules:
    """What the corpus's translators did with rare words that have capitals."""

    inflected: bool = False  # they seldom copied them letter for letter
    copied_capitals: bool = False  # they copied a known word in capitals, such as SELECT
    translated_titles: bool = False  # they translated a known word that had a capital
    after: dict[str, bool] = field(default_factory=dict)  # whether one after this word is a name


class Truecased(NamedTuple):
    texts: list[str]
    case: str
    shouted: list[int]  # words in capitals that were read as ordinary ones
    names: dict[int, Name]  # unknown words that must not be split


def truecased(pieces: Sequence[str], casing: Casing, rules: NameRules) -> Truecased:
    """Each word in the form that training knows best."""
    texts, known, case = list(pieces), casing.known, line_case(pieces)
    if case == TITLE and casing.rules.nouns:
        case = CAPITAL
    firsts = {place for _, place in casing.first_words(pieces)}
    result = Truecased(texts, case, [], {})
    for place, text in enumerate(pieces):
        is_styled = case in (UPPER, TITLE) or place in firsts
        if (text in known and not is_styled and text.isalnum()) or text in SLOTS:
            continue
        if not (text.isalnum() and text.isascii()) and (text not in known or is_word(text)):
            texts[place] = text = casing.as_typeset(text)
        usual = casing.usual(text)
        if case == UPPER:
            texts[place] = usual
        elif is_styled and text in (casing.capital(casing.lower(text)), text[0]):
            if not usual.isupper() or (text not in known and len(text) < 2):  # "Key" is not "KEY"
                texts[place] = usual
        elif text in known or usual == text:
            pass
        elif _in_capitals(text):
            near = filter(_in_capitals, pieces[max(place - 1, 0) : place + 2])
            if max(map(len, near), default=0) > _LONGEST_ACRONYM and not rules.copied_capitals:
                texts[place] = usual
                result.shouted.append(place)
        elif text.islower() or not _is_name(place, texts, casing, rules):
            texts[place] = usual
        if texts[place] in known or text == text.lower() or case == UPPER:
            continue
        if not text.istitle():
            result.names[place] = Name.EXACT
        elif _is_name(place, texts, casing, rules) or not casing.rules.nouns:
            ending = Name.OR_WORD if is_styled and not casing.rules.nouns else Name.INFLECTED
            result.names[place] = ending if rules.inflected else Name.EXACT
    return result


def _in_capitals(word: str) -> bool:
    return word.replace("ß", "").isupper()


def _is_name(place: int, texts: Sequence[str], casing: Casing, rules: NameRules) -> bool:
    """For an unknown word with a capital. Where others have one too, its neighbours decide."""
    if not casing.rules.first:  # the corpus is in small letters
        return False
    before, after = texts[place - 1] if place else "", "".join(texts[place + 1 : place + 2])
    if not casing.rules.nouns:
        strange = (
            word.istitle() and casing.usual(word) not in casing.known for word in (before, after)
        )
        return not rules.translated_titles or any(strange)
    if after.istitle() and after not in casing.known:
        return True
    return rules.after.get(before, before.istitle() and before not in casing.only_first)


def learn_names(pairs: Iterable[tuple[Sequence[str], Sequence[str]]], casing: Casing) -> NameRules:
    """From the pieces of each pair's two sides."""
    pairs = list(pairs)
    counts = Counter(piece for source, _ in pairs for piece in source)
    copied, capitals, titles = (Counter[bool]() for _ in range(3))
    after = Counter[tuple[str, bool]]()
    for source, target in pairs:
        if line_case(source) == UPPER:
            continue
        firsts = {place for _, place in casing.first_words(source)}
        for place, word in enumerate(source):
            if word.isupper() and len(word) > _LONGEST_ACRONYM and word.lower() in casing.known:
                capitals[word in target] += 1
            elif counts[word] <= _RARE and word.istitle() and place and place not in firsts:
                before = source[place - 1]
                (titles if word.lower() in casing.known else copied)[word in target] += 1
                after[casing.usual(before) if place - 1 in firsts else before, word in target] += 1
    rules = NameRules(
        inflected=copied[False] > max(copied[True], _LEAST_EVIDENCE),
        translated_titles=titles[False] > max(2 * titles[True], _LEAST_EVIDENCE),
        copied_capitals=capitals[True] > max(capitals[False], 2),
    )
    for (word, is_name), count in sorted(after.items()) if casing.rules.nouns else ():
        if is_name != word.istitle() and count > max(2 * after[word, not is_name], 2):
            rules.after[word] = is_name
    return rules
