"""From a decoder's word ids to what users get: text, feature values and word links."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hpbgpu.model.description import Model
from hpbgpu.text.processing import NO_WORD, TextProcessor, Written, words_at
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.translation.inputs import Reading
from hpbgpu.translation.long_lines import LineTranslations


@dataclass(frozen=True)
class Hypothesis:
    """One entry of an n-best list. `total` is the weighted sum of the feature values.

    The last three are empty unless links were asked for. A link `(i, j)` says that `target[j]`
    translates `source[i]`.
    """

    text: str
    features: dict[str, list[float]]
    total: float
    links: tuple[tuple[int, int], ...] = ()
    source: tuple[str, ...] = ()
    target: tuple[str, ...] = ()


class Writer:
    """Each call takes one batch, and gives a result for each of its translations."""

    def __init__(self, model: Model, target: Vocabulary, text: TextProcessor) -> None:
        self._model, self._target, self._text = model, target, text

    def texts(self, found: LineTranslations, readings: Sequence[Reading]) -> list[str]:
        """`readings` are the batch's lines."""
        return [each.text for each in self._written(found, readings)]

    def _written(self, found: LineTranslations, readings: Sequence[Reading]) -> Iterator[Written]:
        rows = zip(found.sentences.tolist(), found.tokens(self._target), strict=True)
        for row, (sentence, tokens) in enumerate(rows):
            line = readings[sentence].line
            links = found.links.row(row).tolist() if line.needs_links and found.links else ()
            yield self._text.write(tokens, line, links)

    def hypotheses(
        self, found: LineTranslations, readings: Sequence[Reading], links: str | None
    ) -> list[Hypothesis]:
        """`readings` are the batch's lines, and `links` is "words" or "tokens"."""
        assert found.values is not None
        shares = self._model.by_feature(found.values)
        printed = {spec.name: values.tolist() for spec, values in shares if spec.printed}
        written = list(self._written(found, readings))
        rows = zip(written, found.totals.tolist(), *printed.values(), strict=True)
        entries = [
            Hypothesis(each.text, dict(zip(printed, values, strict=True)), total)
            for each, total, *values in rows
        ]
        return (
            self._linked(entries, written, found, readings, links == "words") if links else entries
        )

    def _linked(
        self,
        entries: list[Hypothesis],
        written: list[Written],
        found: LineTranslations,
        readings: Sequence[Reading],
        by_word: bool,
    ) -> list[Hypothesis]:
        assert found.links is not None
        text, linked = self._text, []
        sources = [tuple(each.words if by_word else each.line.tokens) for each in readings]
        owners = [each.owners(text) for each in readings] if by_word else []
        rows = zip(entries, found.sentences, found.tokens(self._target), strict=True)
        for row, (entry, sentence, tokens) in enumerate(rows):
            pairs = set(map(tuple, found.links.row(row).tolist()))
            if by_word:
                words = (
                    words_at(*written[row]) if written[row].starts else text.target_owners(tokens)
                )
                pairs = {(owners[sentence][source], words[target]) for source, target in pairs}
            links = tuple(sorted(pair for pair in pairs if NO_WORD not in pair))
            target = tuple(entry.text.split() if by_word else tokens)
            linked.append(
                dataclasses.replace(entry, links=links, source=sources[sentence], target=target)
            )
        return linked


def distinct(entries: list[Hypothesis]) -> list[Hypothesis]:
    """Different tokens can be written as the same text. The first of each stays."""
    best: dict[str, Hypothesis] = {}
    for entry in entries:
        best.setdefault(entry.text, entry)
    return list(best.values())
