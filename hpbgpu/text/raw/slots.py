"""Giving a translation's slots their text back. Every span comes out once."""

from __future__ import annotations

from collections.abc import Mapping

from hpbgpu.text.processing import Span
from hpbgpu.text.raw.draft import Draft, Word
from hpbgpu.text.raw.spans import GAP, NUMBER, OPTION, ORDERED_SLOTS, SLOTS, TEXT

_REACH = 20  # source pieces that are asked where a lost slot belongs
# Slots of one group are filled from left to right, whatever the links say.
_ORDERED_GROUP = {TEXT: TEXT, NUMBER: TEXT, OPTION: OPTION, GAP: GAP}


def fill_slots(draft: Draft, spans: Mapping[int, Span]) -> None:
    """`spans` are by source piece.

    The search keeps slots and their order, but a source that was reordered first may not have.
    """
    slots = [place for place, word in enumerate(draft.words) if word.text in SLOTS]
    if not (slots or spans):
        return
    unused, unfilled = dict(spans), []
    for place in slots:
        word = draft.words[place]
        linked = [at for at in word.sources if at in unused and unused[at].slot == word.text]
        if linked:
            word.filled_from = linked[0]
            del unused[linked[0]]
        else:
            unfilled.append(place)
    waiting: dict[str, list[int]] = {}
    for source, span in reversed(unused.items()):
        waiting.setdefault(span.slot, []).append(source)
    for place in unfilled:
        if sources := waiting.get(draft.words[place].text):
            draft.words[place].filled_from = sources[-1]
            del unused[sources.pop()]
        else:
            draft.remove(place)
    for source, span in unused.items():
        before = (draft.targets([at]) for at in range(source - 1, max(source - _REACH, 0) - 1, -1))
        place = max(next(filter(None, before), [-1])) + 1
        draft.insert(place, Word(span.slot, span.slot, [source], filled_from=source))
    draft.apply()

    ordered: dict[str, list[int]] = {}
    for source, span in sorted(spans.items(), reverse=True):
        if span.slot in ORDERED_SLOTS:
            ordered.setdefault(_ORDERED_GROUP[span.slot], []).append(source)
    for word in draft.words:
        if word.filled_from is not None:
            if word.text in ORDERED_SLOTS:
                word.filled_from = ordered[_ORDERED_GROUP[word.text]].pop()
            word.text, word.sources = spans[word.filled_from].text, [word.filled_from]
