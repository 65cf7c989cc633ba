"""The neural search, as the second pass's proposer.

The Transformer decodes freely, with the forest's posteriors added to its score, and so can write
words that no rule has. What it writes joins the decoder's list unless it is garbled, cut short or
unfaithful to a fixed word. Then the network judges the whole list.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.core.transfer import Transfer, half_precision
from hpbgpu.neural.weights import StoredNetwork
from hpbgpu.rescoring.guided.anchors import anchors
from hpbgpu.rescoring.guided.beam import Beam, Limits, Weights
from hpbgpu.rescoring.guided.guide import ORDER, Posteriors, jump_posteriors
from hpbgpu.rescoring.guided.network import Transformer
from hpbgpu.rescoring.guided.pieces import Pieces, joined
from hpbgpu.rescoring.guided.reading import Encoded, Sources
from hpbgpu.rescoring.guided.scoring import judge
from hpbgpu.rescoring.guided.spelling import BatchWords
from hpbgpu.rescoring.scoring import sentence_of
from hpbgpu.search.sampling import Sampling
from hpbgpu.search.translations import Rewriting, Translations
from hpbgpu.search.word_links import word_links
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import UNKNOWN, Vocabulary, with_marks

# A translation has at least this share of the pieces of the forest's shortest sample, and at most
# this many times those of its longest, and a few more.
_SHORTEST, _LONGEST, _MORE = 0.75, 1.3, 3


class _Batch(NamedTuple):
    """What the host prepares for all sentences."""

    sources: Sources
    found: Translations
    words: BatchWords
    posteriors: Posteriors
    limits: Limits
    unspellable: Ragged  # the words of the decoder's best that have no pieces
    writes: Array  # whether the network may write for the sentence


class _Entries(NamedTuple):
    """Those of some extended lists."""

    rows: Array  # each one's in the decoder's lists, or its anchor's
    words: Ragged
    values: Array
    attended: Ragged


@dataclass(eq=False)
class NeuralSearch:
    """Its values are the network's log probability, the posteriors by order, the number of pieces,
    the stray jumps, and the edits from the anchor."""

    network: StoredNetwork[Transformer]
    pieces: Pieces
    target: Vocabulary
    text: TextProcessor
    sampling: Sampling
    beam: int
    weights: Weights
    size: int = ORDER + 4

    def extend(
        self,
        sources: Sequence[Source],
        found: Translations,
        samples: Translations,
        most: int,
        transfer: Transfer,
    ) -> Translations:
        batch = self._prepared(sources, found, samples)
        network = transfer.resident(self.network, self.network.on)

        def lists() -> list[_Entries]:
            blocks = batch.sources.blocks(transfer)
            return [self._lists(network, batch, np.sort(block), most, transfer) for block in blocks]

        with transfer.batch():
            with half_precision(transfer.device):
                parts = lists()
            if not all(np.isfinite(part.values).all() for part in parts):
                parts = lists()  # half precision overflowed
        rows, words, values, attended = zip(*parts, strict=True)
        order = np.argsort(found.sentences[np.concatenate(rows)], kind="stable")
        found = found.take(np.concatenate(rows)[order])
        assert found.values is not None
        return replace(
            found,
            words=Ragged.concatenate(words).take(order),
            copies=batch.words.copies,
            values=np.hstack([found.values, np.concatenate(values)[order]]),
            rewriting=Rewriting(found.words, Ragged.concatenate(attended).take(order)),
        )

    def _prepared(
        self, sources: Sequence[Source], found: Translations, samples: Translations
    ) -> _Batch:
        words = BatchWords(self.target, found.copies, self.pieces, self.text)
        drawn = joined(words.in_pieces(samples.words.values), samples.words)
        by_sentence = drawn.lengths.reshape(len(sources), -1)
        best = found.words.take(found.sentences.searchsorted(np.arange(len(sources))))
        spelt = words.in_pieces(best.values)
        is_unknown = spelt.values[spelt.offsets[:-1]] == UNKNOWN
        unspellable = Ragged(best.values[is_unknown], offsets_of(is_unknown)[best.offsets])
        limits = Limits(
            np.ceil(_SHORTEST * by_sentence.min(1)).astype(np.int64),
            (_LONGEST * by_sentence.max(1)).astype(np.int64) + _MORE,
            unspellable.lengths > 0,
        )
        # A lattice's links name arcs, most of which the network does not read.
        is_plain = np.array([not isinstance(source, Lattice) for source in sources])
        links = word_links(samples)
        kept = is_plain[samples.sentences][links.owners()]
        links = Ragged(links.values[kept], offsets_of(kept)[links.offsets])
        sentences = list(map(sentence_of, sources))
        lengths = np.array(list(map(len, sentences)))
        read = Sources.of(
            self.pieces, sentences, jump_posteriors(links, samples.sentences, lengths)
        )
        posteriors = Posteriors.of(with_marks(drawn), samples.sentences)
        return _Batch(read, found, words, posteriors, limits, unspellable, is_plain & (lengths > 0))

    def _lists(
        self, network: Transformer, batch: _Batch, block: Array, most: int, transfer: Transfer
    ) -> _Entries:
        """The extended lists of the sentences of one block."""
        sources = batch.sources.take(block)
        encoded = Encoded.of(network, sources, transfer)
        listed = np.flatnonzero(np.isin(batch.found.sentences, block))
        found = batch.found.take(listed)
        rows, words, edits = (
            np.arange(len(found.sentences)),
            found.words,
            np.zeros(len(found.sentences)),
        )
        if self.beam and most > 1 and batch.writes[block].any():
            limits = Limits._make(each[block] for each in batch.limits)
            beam = Beam(network, self.beam, self.weights, transfer)
            texts, written = beam.search(encoded, batch.posteriors, block, limits)
            rows, words, edits = _with_written(batch, found, texts, block[written], most)
        sentences = found.sentences[rows]

        spelt, sentence = batch.words.in_pieces(words.values), block.searchsorted(sentences)
        texts = with_marks(joined(spelt, words))
        judged = judge(network, encoded, texts, sentence, transfer)
        starts = offsets_of(texts.lengths - 1)[:-1]
        values = (
            np.add.reduceat(judged.log_probs, starts),
            batch.posteriors.sums(texts, sentences),
            texts.lengths - 1,
            np.add.reduceat(judged.stray_jumps, starts) * batch.writes[sentences],
            edits,
        )
        # A word goes with the attention for its first piece, unless that is on a mark.
        owner, tokens = words.owners(), sources.tokens
        piece = judged.attended[spelt.offsets[:-1] + owner]
        token = tokens.values[tokens.offsets[sentence[owner]] + piece]
        is_end = piece == tokens.lengths[sentence[owner]] - 1
        attended = Ragged(np.where(is_end, -1, token - 1), words.offsets)
        return _Entries(listed[rows], words, np.column_stack(values), attended)


def _with_written(
    batch: _Batch, found: Translations, texts: Ragged, sentences: Array, most: int
) -> tuple[Array, Ragged, Array]:
    """The new lists: each entry's row of `found` or its anchor's, its words, and its edits.

    What the network wrote takes the last places of a full list, and never the first.
    """
    written, is_sound = batch.words.of_pieces(texts, batch.unspellable.take(sentences))
    sound = np.flatnonzero(is_sound & batch.writes[sentences])
    sound = sound[group(hash_rows(*written.take(sound)) + sentences[sound])[1]]
    written, sentences = written.take(sound), sentences[sound]
    rows, edits = anchors(written, sentences, found, batch.words)
    new, listed = np.flatnonzero((rows >= 0) & (edits > 0)), np.arange(len(found.sentences))

    # The decoder's best comes first, then whatever the network found, listed or not.
    turn = np.full(len(listed) + len(new), 2)
    turn[len(listed) :] = turn[rows[(rows >= 0) & (edits == 0)]] = 1
    turn[np.unique(found.sentences.searchsorted(found.sentences))] = 0
    owners = np.append(found.sentences, sentences[new])
    order = np.lexsort((turn, owners))
    kept = np.sort(order[np.arange(len(order)) - owners[order].searchsorted(owners[order]) < most])
    kept = kept[np.argsort(owners[kept], kind="stable")]
    words = Ragged.concatenate([found.words, written.take(new)]).take(kept)
    return np.append(listed, rows[new])[kept], words, np.append(0 * listed, edits[new])[kept]
