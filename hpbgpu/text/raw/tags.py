"""Tags and list marks leave the line before it is translated, and return by the word links.

A pair goes around the run of target words that best matches what it held. Pairs are placed from
the outside in, so the translation has the source's nesting.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hpbgpu.text.processing import Span
from hpbgpu.text.raw.spans import CLOSING, OPENING, POINT

_FOREIGN_COST = 0.6  # of a word inside the pair that translates one outside; a right one earns 1
_REACH = 30  # tokens to each side that have a say in where a point goes


class Tag(NamedTuple):
    place: int  # the source piece that it stands before
    role: str  # OPENING, CLOSING or POINT
    text: str  # with the spaces that travel with it
    # If this many tags stand together, they take the place of the space between two words, as in
    # `one</li><li>two`. 0 for never.
    tight: int


def tags_between(
    line: str,
    bounds: tuple[int, int],
    spans: Sequence[Span],
    place: int,
    parted: bool,
    in_word: bool,
) -> tuple[str, list[Tag]]:
    """The gap between two pieces as the tokens should see it, and the tags that stand in it.

    `parted` says that the script has spaces, and `in_word` that both pieces are words.
    """
    roles = [span.slot for span in spans]
    unclosed: list[int] = []
    for number, role in enumerate(roles):  # an empty pair is two points
        if role == OPENING:
            unclosed.append(number)
        elif role == CLOSING and unclosed:
            roles[unclosed.pop()] = roles[number] = POINT
    texts, gap = [span.text for span in spans], ""
    edges = [bounds[0], *(edge for span in spans for edge in (span.start, span.end)), bounds[1]]
    spaces = [line[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
    for number, space in enumerate(spaces):
        space = " " if any(map(str.isspace, space)) else ""
        if number and roles[number - 1] != CLOSING:
            texts[number - 1] += space
        elif number < len(spans) and roles[number] != OPENING:
            texts[number] = space + texts[number]
        else:
            gap += space
    tight = 0
    if not gap and any(text != text.strip() for text in texts):
        gap, tight = " ", 1
    elif not gap and parted and (in_word or POINT in roles or len(set(roles)) > 1):
        gap, tight = " ", 1 if POINT in roles else len(spans)
    return gap, [Tag(place, role, text, tight) for role, text in zip(roles, texts, strict=True)]


@dataclass
class _Element:
    """A pair with what it holds, or a point."""

    tags: list[Tag]
    source: range
    children: list[_Element] = field(default_factory=list)
    target: range = range(0)


def placed_tags(
    tags: Sequence[Tag], sources: Sequence[Sequence[int]], is_word: Sequence[bool], length: int
) -> dict[int, list[Tag]]:
    """The tags before each target token. `sources` has each target token's linked pieces, and
    `length` is the number of source pieces."""
    root = _Element([], range(length), target=range(len(sources)))
    path = [root]
    for tag in tags:
        if tag.role == CLOSING:
            element = path.pop()
            element.tags.append(tag)
            element.source = range(element.source.start, tag.place)
        else:
            path[-1].children.append(_Element([tag], range(tag.place, tag.place)))
            path += path[-1].children[-1:] * (tag.role == OPENING)
    _Projection(sources, is_word, length).place_children(root)
    placed: dict[int, list[Tag]] = {}
    for place, tag in _in_order(root):
        placed.setdefault(place, []).append(tag)
    return placed


def _in_order(parent: _Element) -> Iterator[tuple[int, Tag]]:
    for child in sorted(parent.children, key=lambda each: (each.target.start, each.target.stop)):
        yield child.target.start, child.tags[0]
        yield from _in_order(child)
        for tag in child.tags[1:]:
            yield child.target.stop, tag


class _Projection:
    def __init__(
        self, sources: Sequence[Sequence[int]], is_word: Sequence[bool], length: int
    ) -> None:
        self._sources, self._is_word = sources, is_word
        self._targets: list[list[int]] = [[] for _ in range(length)]
        for target, linked in enumerate(sources):
            for source in linked:
                self._targets[source].append(target)

    def place_children(self, parent: _Element) -> None:
        taken: dict[int, range] = {}  # a target token's element, among these children
        pairs = [child for child in parent.children if child.source]
        for choose in (self._linked_run, self._nearest_word):
            for child in pairs:
                child.target = child.target or choose(child, parent, taken)
                taken |= dict.fromkeys(child.target, child.target)
        earliest = parent.target.start
        for child in parent.children:
            if not child.target:
                cut = max(self._cut(child.source.start, parent), earliest)
                if cut in taken and taken[cut].start < cut:
                    cut = taken[cut].stop
                child.target, earliest = range(cut, cut), cut
            self.place_children(child)

    def _linked_run(self, child: _Element, parent: _Element, taken: dict[int, range]) -> range:
        if child.source == parent.source:
            return parent.target
        linked = {t for source in child.source for t in self._targets[source] if t in parent.target}
        best, most, start, score = range(0), 0.0, 0, 0.0
        for target in range(min(linked, default=0), max(linked, default=-1) + 1):
            if target in taken:
                score = 0
            elif target in linked:
                inside = sum(source in child.source for source in self._sources[target])
                start = start if score > 0 else target
                worth = 1 if self._is_word[target] else 0.7
                score = max(score, 0) + worth * inside / len(self._sources[target])
                if score > most:
                    best, most = range(start, target + 1), score
            elif self._sources[target]:
                score -= _FOREIGN_COST
        return best

    def _nearest_word(self, child: _Element, parent: _Element, taken: dict[int, range]) -> range:
        """For a pair whose words have no link. A word that has none either is the best guess."""
        cut = self._cut(child.source.start, parent)
        near = range(max(cut - _REACH, parent.target.start), min(cut + _REACH, parent.target.stop))
        free = [target for target in near if target not in taken]

        def cost(target: int) -> float:
            return (
                abs(target + 0.1 - cut)
                + 2 * bool(self._sources[target])
                + 9 * (not self._is_word[target])
            )

        return range(best := min(free, key=cost), best + 1) if free else range(0)

    def _cut(self, place: int, parent: _Element) -> int:
        """The place in the parent's translation that the fewest links cross."""
        inside = parent.target
        if place in (parent.source.start, parent.source.stop):
            return inside.start if place == parent.source.start else inside.stop
        near = range(max(place - _REACH, 0), min(place + _REACH, len(self._targets)))
        links = sorted((t, s) for s in near for t in self._targets[s] if t in inside)
        best, fewest, crossing = inside.start, 0, 0
        for target, source in links:
            crossing += -1 if source < place else 1
            if crossing < fewest:
                best, fewest = target + 1, crossing
        return best if fewest or not links else links[0][0]
