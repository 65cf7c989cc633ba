"""A trained tagger and parser."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, check_array, require
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.parser import chart
from hpbgpu.parser.scoring import CompiledScorer, Linear, Scores, check_weights
from hpbgpu.parser.segmentations import HEAD, WORD, Segmentations
from hpbgpu.parser.spelling import Speller
from hpbgpu.parser.trees import LABEL, NO_HEAD, Trees
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.text.vocabulary import Vocabulary

if TYPE_CHECKING:
    from hpbgpu.parser.network import TensorScorer

Result = TypeVar("Result")
Sentences = Sequence[Sequence[str]]

_SCORED_AT_ONCE = 500  # sentences


class Analyser:
    """Tags and parses sentences of tokens in any case. Threads may share an analyser."""

    def __init__(self, part: Part, runtime: Runtime | None = None) -> None:
        weights, self.beam = dict(part.arrays), part.meta.get("beam", 0)
        require(isinstance(self.beam, int) and self.beam > 0, "the parser has no beam")
        require("clues" in weights, "the parser has no words")
        check_array("the parser's words", weights["clues"], np.uint8, (None,))
        try:
            known = Vocabulary.from_array(weights.pop("clues"))
        except UnicodeError:
            raise DamageError("the parser's words are not text") from None
        sizes = check_weights(weights, len(known))
        self._parses, self._speller = bool(part.meta.get("parses")), Speller(known)
        self._label = Linear.named(weights, "label")
        self._scorer: CompiledScorer | TensorScorer
        if runtime and runtime.backend == "torch":
            from hpbgpu.parser import network

            self._scorer = network.TensorScorer(weights, (len(known), *sizes), runtime.device)
        else:
            self._scorer = CompiledScorer(weights)

    def tags(self, sentences: Sentences) -> Ragged:
        """Each word's best tag, as an index into `TAGS`."""
        scored = self._scored(sentences, self._scorer.tags)
        tags = [logits.argmax(1) for segments in scored for logits in segments]
        values = np.concatenate([np.zeros(0, np.int32), *tags], dtype=np.int32)
        return Ragged.from_lengths(values, list(map(len, sentences)))

    def parse(self, sentences: Sentences) -> Trees:
        """The best projective tree of each sentence."""
        return Trees.concatenate(
            [self._joined(segments) for segments in self._arc_scores(sentences)]
        )

    def segmentations(
        self, sentences: Sentences, count: int, within: float = np.inf
    ) -> list[Segmentations]:
        """The `count` best of each cell, less those whose ln P is over `within` behind the best.

        A sentence that is parsed in segments has only those of its best tree.
        """
        return [
            self._segmentations(segments[0], count, within)
            if len(segments) == 1 and len(segments[0].tags) > 1
            else Segmentations.of(self._joined(segments))
            for segments in self._arc_scores(sentences)
        ]

    def _arc_scores(self, sentences: Sentences) -> Iterator[list[Scores]]:
        if not self._parses:
            raise HpbgpuError("This parser's treebank had only tags. Train it on one with heads.")
        return self._scored(sentences, self._scorer.scores)

    def _scored(
        self, sentences: Sentences, score: Callable[[list[Array]], list[Result]]
    ) -> Iterator[list[Result]]:
        """For each sentence, the scores of its segments."""
        for start in range(0, len(sentences), _SCORED_AT_ONCE):
            cut = list(map(_segments, sentences[start : start + _SCORED_AT_ONCE]))
            scores = iter(
                score([self._speller(segment) for segments in cut for segment in segments])
            )
            yield from (list(islice(scores, len(segments))) for segments in cut)

    def _joined(self, segments: list[Scores]) -> Trees:
        """The root of the first segment governs those of the others."""
        if len(segments) == 1:
            return self._tree(segments[0])
        trees = Trees.concatenate(list(map(self._tree, segments)))
        heads, roots = trees.governors(), np.flatnonzero(trees.heads == NO_HEAD)
        heads[roots[1:]], trees.labels[roots[1:]] = roots[:1], LABEL["parataxis"]
        return Trees.single(trees.tags, heads, trees.labels)

    def _tree(self, scores: Scores) -> Trees:
        found = chart.parse(scores.arcs, self.beam)
        words, above = found.parts[:, WORD], np.repeat(found.heads, np.diff(found.offsets))
        heads, dependent = np.full(len(scores.tags), NO_HEAD), words != above
        heads[words[dependent]] = above[dependent]
        labels = np.where(heads == NO_HEAD, HEAD, self._labels(scores, slice(None), heads))
        return Trees.single(scores.tags.argmax(1), heads, labels)

    def _segmentations(self, scores: Scores, count: int, within: float) -> Segmentations:
        found = chart.parse(scores.arcs, self.beam, count, within)
        words, above = found.parts[:, WORD], np.repeat(found.heads, np.diff(found.offsets))
        roles = np.where(words == above, HEAD, self._labels(scores, words, above))
        parts = np.column_stack([found.parts, scores.tags.argmax(1)[words], roles])
        behind = found.scores - found.scores[np.searchsorted(found.cells, found.cells)]
        log_probs = behind - np.log(np.bincount(found.cells, np.exp(behind)))[found.cells]
        rows = Ragged(parts.astype(np.int32), found.offsets)
        return Segmentations(found.cells.astype(np.int32), log_probs, rows)

    def _labels(self, scores: Scores, words: Array | slice, heads: Array) -> Array:
        """The best label of each arc, other than `root`, which is label 0."""
        hidden = np.maximum(scores.dependents[words] + scores.governors[heads + 1], 0)
        return 1 + self._label(hidden)[:, 1:].argmax(1)


def _segments(sentence: Sequence[str]) -> list[Sequence[str]]:
    """The chart takes cubic time, so a long line is cut, after punctuation if some is near."""
    segments, start = [], 0
    while len(sentence) - start > MOST_SEGMENT_TOKENS:
        ends = range(start + MOST_SEGMENT_TOKENS, start + MOST_SEGMENT_TOKENS // 4, -1)
        end = max(ends, key=lambda end: _pause(sentence[end - 1]))
        segments.append(sentence[start:end])
        start = end
    return [*segments, sentence[start:]] if sentence else []


def _pause(word: str) -> int:
    return 2 if word in (".", "!", "?", "。", "।") else int(word in (",", ";", ":", "、", "，"))
