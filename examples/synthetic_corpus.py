"""A small synthetic German-English corpus. It is generated, so its scores mean little.

Its reordering is real German: the verb comes second, and last in subordinate clauses;
participles and infinitives go to the end; time comes before place.
"""

from __future__ import annotations

import random
from pathlib import Path

SIZES = {"train": 1500, "dev": 150, "test": 150}


def _entries(text: str) -> list[list[str]]:
    return [entry.strip().split(":") for entry in text.split(",")]


# German, its gender, English.
_PEOPLE = _entries(
    "mann:m:man, lehrer:m:teacher, arzt:m:doctor, koch:m:cook, vater:m:father, gast:m:guest, "
    "frau:f:woman, mutter:f:mother, tante:f:aunt, schwester:f:sister, kind:n:child, "
    "mädchen:n:girl"
)
_THINGS = _entries(
    "brief:m:letter, tisch:m:table, schlüssel:m:key, koffer:m:suitcase, hut:m:hat, ball:m:ball, "
    "zeitung:f:newspaper, tasche:f:bag, lampe:f:lamp, karte:f:map, flasche:f:bottle, "
    "buch:n:book, bild:n:picture, auto:n:car, fahrrad:n:bicycle, geschenk:n:present"
)
_ADJECTIVES = _entries(
    "alt:old, neu:new, klein:small, groß:big, schön:beautiful, müd:tired, fremd:strange"
)
# Present, participle and infinitive, in German and then in English.
_VERBS = _entries(
    "sieht:gesehen:sehen:sees:seen:see, kauft:gekauft:kaufen:buys:bought:buy, "
    "findet:gefunden:finden:finds:found:find, bringt:gebracht:bringen:brings:brought:bring, "
    "nimmt:genommen:nehmen:takes:taken:take, verliert:verloren:verlieren:loses:lost:lose, "
    "malt:gemalt:malen:paints:painted:paint, verkauft:verkauft:verkaufen:sells:sold:sell, "
    "trägt:getragen:tragen:carries:carried:carry, versteckt:versteckt:verstecken:hides:hidden:hide"
)
_MODALS = _entries("muss:must, kann:can, wird:will, soll:should")
_TIMES = _entries("heute:today, jetzt:now, wieder:again, endlich:at last, am montag:on monday")
_PLACES = _entries(
    "im garten:in the garden, in der stadt:in the city, am bahnhof:at the station, hier:here, "
    "auf dem markt:at the market, zu hause:at home, in berlin:in berlin"
)
_OPENERS = _entries("ich weiß:i know, wir glauben:we believe, sie sagt:she says, er hofft:he hopes")
_CONJUNCTIONS = _entries("weil:because, obwohl:although, wenn:if")


class _Unit:
    """Words that translate each other."""

    def __init__(self, german: str, english: str) -> None:
        self.sides = german.split(), english.split()


Order = list[_Unit]


def _noun_phrase(chance: random.Random, nouns: list[list[str]], is_object: bool) -> Order:
    german, gender, english = chance.choice(nouns)
    marked = is_object and gender == "m"
    units = [_Unit("den" if marked else {"m": "der", "f": "die", "n": "das"}[gender], "the")]
    if chance.random() < 0.4:
        stem, adjective = chance.choice(_ADJECTIVES)
        units.append(_Unit(stem + ("en" if marked else "e"), adjective))
    return [*units, _Unit(german, english)]


def _clause(chance: random.Random, subordinate: bool) -> tuple[Order, Order]:
    subject, thing = _noun_phrase(chance, _PEOPLE, False), _noun_phrase(chance, _THINGS, True)
    time, place = (
        [_Unit(*chance.choice(options))] if chance.random() < 0.4 else []
        for options in (_TIMES, _PLACES)
    )
    verb, form = chance.choice(_VERBS), chance.randrange(3)
    verbs = [_Unit(verb[form], verb[3 + form])]
    if form:
        verbs.insert(0, _Unit("hat", "has") if form == 1 else _Unit(*chance.choice(_MODALS)))
    finite, rest = verbs[:1], verbs[1:]
    if subordinate:
        return (
            subject + time + thing + place + rest + finite,
            subject + verbs + thing + place + time,
        )
    if time and chance.random() < 0.5:
        return (
            time + finite + subject + thing + place + rest,
            time + subject + verbs + thing + place,
        )
    return subject + finite + time + thing + place + rest, subject + verbs + thing + place + time


def sentence_pair(chance: random.Random) -> tuple[str, str, str]:
    """German, English and their links."""
    kind, stop = chance.randrange(3), _Unit(".", ".")
    german, english = _clause(chance, subordinate=kind == 1)
    if kind == 1:
        opening = [_Unit(*chance.choice(_OPENERS)), _Unit(",", ""), _Unit("dass", "that")]
        german, english = opening + german, opening + english
    elif kind == 2:
        joint, second = (
            [_Unit(",", ""), _Unit(*chance.choice(_CONJUNCTIONS))],
            _clause(chance, True),
        )
        german, english = german + joint + second[0], english + joint + second[1]
    source, target = (
        [(unit, place) for unit in [*order, stop] for place in range(len(unit.sides[side]))]
        for side, order in enumerate((german, english))
    )
    links = [
        f"{i}-{j}"
        for i, (unit, place) in enumerate(source)
        for j, (other, other_place) in enumerate(target)
        if unit is other and (place == other_place or len(unit.sides[0]) != len(unit.sides[1]))
    ]
    words = [
        " ".join(u.sides[side][i] for u, i in row) for side, row in enumerate((source, target))
    ]
    return words[0], words[1], " ".join(links)


def write_corpus(folder: Path, sizes: dict[str, int] = SIZES) -> None:
    """Write `NAME.de`, `NAME.en` and `NAME.align` for each name. No sentence is in two sets."""
    chance, pairs = random.Random(2011), dict[str, tuple[str, str, str]]()
    while len(pairs) < sum(sizes.values()):
        pair = sentence_pair(chance)
        pairs[pair[0]] = pair
    folder.mkdir(parents=True, exist_ok=True)
    remaining = iter(pairs.values())
    for name, size in sizes.items():
        columns = zip(*(next(remaining) for _ in range(size)), strict=True)
        for ending, lines in zip(("de", "en", "align"), columns, strict=True):
            (folder / f"{name}.{ending}").write_text("\n".join(lines) + "\n", encoding="utf-8")
