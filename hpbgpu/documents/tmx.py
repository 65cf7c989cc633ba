"""TMX 1.1 to 1.4: translation memories, whose units may have any number of languages."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import BinaryIO
from xml.etree.ElementTree import Element

from hpbgpu.core.errors import InputError
from hpbgpu.core.progress import log
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.inline import plain_text
from hpbgpu.documents.safe_xml import read_elements, xml_text
from hpbgpu.documents.sides import directed, labels_by_side, other_languages
from hpbgpu.text.languages import language_of, variety_of

_LABEL = re.compile(r"""<(?:\w+:)?tuv\s[^<>]{,900}?(?<![\w-])lang\s*=\s*["']([^"'<>]{1,80})["']""")
_ORIGINAL = re.compile(r"""\ssrclang\s*=\s*["']([^"'<>]{1,80})["']""")
_MOST_LABELS = 2000


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    # Whether a unit's en-US will do for en-GB depends on what the rest of the file has.
    labels, original = _labels(stream, request)
    sides = labels_by_side(_spelled_out(request.languages, labels, original), labels)
    fits = all(sides) and sides[0].keys() != sides[1].keys()
    stream.seek(0)
    for line, unit, _ in read_elements(stream, request.name, request.encoding, ("tu",)):
        if not fits:
            raise other_languages(request, labels)
        source, target = (_text(unit, side, request.name, line) for side in sides)
        yield directed(line, source, target, backward=False)
    for wanted, side in zip(request.languages, sides, strict=True):
        if len(set(map(variety_of, side))) > 1:
            log.info("%s: %s are all read as %s.", request.name, ", ".join(side), wanted)


def _labels(stream: BinaryIO, request: Request) -> tuple[list[str], str]:
    """The languages of the file, and the one that it was translated from."""
    labels, original = dict[str, None](), ""
    for text in xml_text(stream, request.name, request.encoding):
        if len(labels) < _MOST_LABELS:
            labels |= dict.fromkeys(_LABEL.findall(text))
        if not original and (found := _ORIGINAL.search(text)):
            original = found[1]
    return list(labels)[:_MOST_LABELS], original


def _spelled_out(languages: tuple[str, str], labels: list[str], original: str) -> tuple[str, str]:
    """Made-up codes, such as `src` and `tgt`, mean the direction of a memory of two languages."""
    others = [label for label in labels if label.casefold() != original.casefold()]
    made_up = not any(language_of(code) or code in labels for code in languages)
    return (original, others[0]) if made_up and len(others) == 1 < len(labels) else languages


def _text(unit: Element, side: dict[str, int], name: str, line: int) -> str:
    variants = [each for each in unit.findall("tuv") if each.get("lang") in side]
    if len(variants) > 1:
        least = min(side[each.attrib["lang"]] for each in variants)
        variants = [each for each in variants if side[each.attrib["lang"]] == least]
        labels = {variety_of(each.attrib["lang"]): each.attrib["lang"] for each in variants}
        if len(labels) > 1:
            problem = f"has both {' and '.join(labels.values())}. Name one of them"
            raise InputError(name, line, f"{problem} in data.source or data.target.")
    return plain_text(variants[0].find("seg")) if variants else ""
