"""From a decoder's word ids to what users get: text, feature values and word links."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hpbgpu.model.description import Model
from hpbgpu.text.lines import normalise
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
        corrections = (readings[sentence].correction for sentence in found.sentences.tolist())
        written = zip(corrections, self._written(found, readings), strict=True)
        return [correction.target if correction else each.text for correction, each in written]

    def _written(self, found: LineTranslations, readings: Sequence[Reading]) -> Iterator[Written]:
        rows = zip(found.sentences.tolist(), found.tokens(self._target), strict=True)
        for row, (sentence, tokens) in enumerate(rows):
            read, links = readings[sentence], list[tuple[int, int]]()
            if read.line.needs_links and found.links:
                links = read.line_links(found.links.row(row))
            yield self._text.write(tokens, read.line, links)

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
        if not links:
            return entries
        assert found.links is not None
        sources = [self._source(each, links) for each in readings]
        listed = zip(entries, written, found.sentences, found.tokens(self._target), strict=True)
        linked = []
        for row, (entry, each, sentence, tokens) in enumerate(listed):
            pairs = readings[sentence].line_links(found.links.row(row))
            linked.append(self._linked(entry, each, tokens, pairs, *sources[sentence]))
        return linked

    def corrected(self, best: Hypothesis, read: Reading, links: str | None) -> Hypothesis:
        """The line's correction, with the scores of the translation whose place it takes."""
        assert read.correction is not None
        entry = dataclasses.replace(best, text=read.correction.target)
        if not links:
            return entry
        tokens = self._text.target_tokens(normalise(entry.text))
        pairs = read.correction.links_within(len(read.line.tokens), len(tokens))
        written = self._text.write(tokens, read.line, pairs)
        return self._linked(entry, written, tokens, pairs, *self._source(read, links))

    def _source(self, read: Reading, unit: str) -> tuple[tuple[str, ...], list[int] | None]:
        """What the links' sources count; and, if that is words, each token's."""
        if unit == "words":
            return tuple(read.words), read.owners(self._text)
        return tuple(read.line.tokens), None

    def _linked(
        self,
        entry: Hypothesis,
        written: Written,
        tokens: Sequence[str],
        pairs: list[tuple[int, int]],
        source: tuple[str, ...],
        owners: list[int] | None,
    ) -> Hypothesis:
        target = tuple(tokens)
        if owners is not None:
            words = words_at(*written) if written.starts else self._text.target_owners(tokens)
            pairs, target = [(owners[i], words[j]) for i, j in pairs], tuple(entry.text.split())
        links = sorted({pair for pair in pairs if NO_WORD not in pair and pair[1] < len(target)})
        return dataclasses.replace(entry, links=tuple(links), source=source, target=target)


def distinct(entries: list[Hypothesis]) -> list[Hypothesis]:
    """Different tokens can be written as the same text. The first of each stays."""
    best: dict[str, Hypothesis] = {}
    for entry in entries:
        best.setdefault(entry.text, entry)
    return list(best.values())
