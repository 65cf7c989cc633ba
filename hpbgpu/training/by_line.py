"""Aligning a user's corpus, line for line. Words are what white space separates."""

from __future__ import annotations

import numpy as np

from hpbgpu.align.aligner import trained
from hpbgpu.align.in_blocks import align_in_blocks
from hpbgpu.align.sampling import LONGEST_SENTENCE
from hpbgpu.align.saved import SavedAligner
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import InputError
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.settings.tables import AlignSettings
from hpbgpu.text.vocabulary import UNKNOWN, Vocabulary


def train_aligner(
    text: ParallelText, languages: list[str], settings: AlignSettings, threads: int
) -> tuple[SavedAligner, Ragged]:
    words = Vocabulary(), Vocabulary()
    source, target, kept = _encode(text, words, grow=True)
    aligner, links = trained(source, target, settings, threads)
    return SavedAligner(aligner, languages, *words), _by_line(links, kept, text)


def align_corpus(text: ParallelText, settings: AlignSettings, workers: Workers) -> Ragged:
    """When no aligner is wanted afterwards, a large corpus can go in blocks."""
    source, target, kept = _encode(text, (Vocabulary(), Vocabulary()), grow=True)
    links = align_in_blocks(source, target, settings, Workspace(workers=workers))
    return _by_line(links, kept, text)


def align_text(saved: SavedAligner, text: ParallelText, threads: int) -> Ragged:
    source, target, kept = _encode(text, (saved.source_words, saved.target_words), grow=False)
    words = np.concatenate([source.values, target.values])
    if 2 * (unknown := np.count_nonzero(words == UNKNOWN)) > len(words):
        log.warning(
            "%s: the aligner has never seen %d of the %d words. Check the languages, and that "
            "the text is tokenised and cased as its training text was.",
            *(text.name, unknown, len(words)),
        )
    return _by_line(saved.aligner.links(source, target, threads), kept, text)


def _encode(
    text: ParallelText, words: tuple[Vocabulary, Vocabulary], grow: bool
) -> tuple[Ragged, Ragged, Array]:
    """The pairs that can be aligned, and their lines."""
    source, target = (
        vocabulary.encode([line.split() for line in side], grow)
        for vocabulary, side in zip(words, (text.source, text.targets[0]), strict=True)
    )
    empty = np.minimum(source.lengths, target.lengths) == 0
    long = ~empty & (np.maximum(source.lengths, target.lengths) > LONGEST_SENTENCE)
    for reason, faulty in (("an empty side", empty), (f"over {LONGEST_SENTENCE} words", long)):
        if pairs := np.flatnonzero(faulty).tolist():
            log.warning(
                "%s: no links for %d of %d pairs, with %s (line %s).",
                *(text.name, len(pairs), source.rows, reason, text.lines_of(pairs)),
            )
    kept = np.flatnonzero(~empty & ~long)
    if grow and not len(kept):
        raise InputError(text.name, None, "has no pair to learn from. See the reasons above.")
    return source.take(kept), target.take(kept), kept


def _by_line(links: Ragged, kept: Array, text: ParallelText) -> Ragged:
    lengths = np.zeros(len(text.source), np.int64)
    lengths[kept] = links.lengths
    return Ragged.from_lengths(links.values, lengths)
