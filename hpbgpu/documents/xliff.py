"""XLIFF 1.2 and 2: a document's segments, with the translations that it has so far."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO
from xml.etree.ElementTree import Element

from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.inline import is_translatable, plain_text
from hpbgpu.documents.safe_xml import Found, read_elements
from hpbgpu.documents.sides import Labels, directed, is_backward, labels_by_side, other_languages

_TAGS = ("trans-unit", "unit")  # of version 1 and of version 2


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    """In version 1, each `file` element has languages of its own."""
    stated = list(dict.fromkeys(map(_labels, _translatable(stream, request))))
    taken = _nearest(stated, request.languages)
    if stated and not taken:
        raise other_languages(request, (label for labels in stated for label in labels))
    for found in _translatable(stream, request):
        if (labels := _labels(found)) in taken:
            backward = bool(is_backward(labels, request.languages))
            read = _segments if found.element.tag == "unit" else _old_segments
            for source, target in read(found.element):
                if source.strip():
                    yield directed(found.line, source, target, backward)


def _translatable(stream: BinaryIO, request: Request) -> Iterator[Found]:
    stream.seek(0)
    for found in read_elements(stream, request.name, request.encoding, _TAGS):
        is_header = found.element.get("restype") == "x-gettext-domain-header"
        if _inherited(found, "translate") != "no" and not is_header:
            yield found


def _inherited(found: Found, attribute: str) -> str | None:
    for element in (found.element, *reversed(found.ancestors)):
        if value := element.get(attribute):
            return value
    return None


def _labels(found: Found) -> Labels:
    def label(tag: str, old: str, new: str) -> str | None:
        side = found.element.find(tag)
        stated = _inherited(found, old) or _inherited(found, new)
        return stated or (None if side is None else side.get("lang"))

    source = label("source", "source-language", "srcLang")
    return source, label("target", "target-language", "trgLang")


def _nearest(stated: list[Labels], languages: tuple[str, str]) -> set[Labels]:
    """The pairs of languages that fit, less those for which the file has a nearer variety."""
    fitting = [labels for labels in stated if is_backward(labels, languages) is not None]
    sides = labels_by_side(languages, {label for labels in fitting for label in labels if label})

    def is_near(labels: Labels) -> bool:
        labels = labels[::-1] if is_backward(labels, languages) else labels
        pairs = zip(labels, sides, strict=True)
        return all(not label or not side or label in side for label, side in pairs)

    return set(filter(is_near, fitting))


def _old_segments(unit: Element) -> Iterator[tuple[str, str]]:
    """Sentence by sentence, where both sides are cut into the same segments."""
    source, target = unit.find("source"), unit.find("target")
    sources, targets = _marked(unit.find("seg-source")), _marked(target)
    if not (sources and sources.keys() == targets.keys()):
        sources, targets = {None: source}, {None: target}
    for key, segment in sources.items():
        if not is_translatable(segment):
            continue
        text, translation = plain_text(segment), plain_text(targets[key])
        yield text, "" if target is None or _is_draft(target, text == translation) else translation


def _marked(side: Element | None) -> dict[str | None, Element | None]:
    marks = () if side is None else side.iter("mrk")
    return {mark.get("mid"): mark for mark in marks if mark.get("mtype") == "seg"}


def _segments(unit: Element) -> Iterator[tuple[str, str]]:
    codes = {data.get("id", ""): data.text or "" for data in unit.findall("originalData/data")}
    for segment in unit.findall("segment"):
        if not is_translatable(segment.find("source")):
            continue
        source, target = (plain_text(segment.find(tag), codes) for tag in ("source", "target"))
        yield source, "" if _is_draft(segment, source == target) else target


def _is_draft(element: Element, is_copy: bool) -> bool:
    """Tools fill a new target with the source, or with the translation of a similar sentence."""
    state = element.get("state", "")
    if state in ("new", "initial"):
        return is_copy
    is_fuzzy = state.startswith("needs-") and element.get("state-qualifier") == "fuzzy-match"
    return state == "needs-translation" or is_fuzzy
