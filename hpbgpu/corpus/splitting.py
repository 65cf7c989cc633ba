"""The extra `split`: the training text with its rare source words in pieces."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.align.sampling import LONGEST_SENTENCE
from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, occurrences, some_rows
from hpbgpu.corpus.preparing import TrainingData, renumbered
from hpbgpu.text.subwords import SplitSource, Splitter
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

_FREQUENT = 4  # a word seen this often stays whole, and may be a piece of others
_TOKEN_BYTES = 256  # of working memory


def with_split_source(data: TrainingData, space: Workspace) -> TrainingData:
    """A word's links go to each of its pieces."""
    pieces, blocks = _pieces(data, space), space.groups(data.source.lengths, _TOKEN_BYTES)
    split = (_split(some_rows(data.source, rows), pieces)[0] for rows in blocks)
    words, source = renumbered(data.source_words, split, space)
    log.info("Split %d rare source words into pieces.", len(data.source_words) - len(words))
    links = None
    if data.links is not None:
        column = RaggedColumn(space, np.int32, 2)
        for rows in blocks:
            sizes = _split(some_rows(data.source, rows), pieces)[1]
            column.append(_links_to_pieces(some_rows(data.links, rows), sizes))
        links = column.finish()

    known = Vocabulary([*words.words[RESERVED:], *data.target_words.words[RESERVED:]])
    part = Part.of(words=known.to_array(), counts=occurrences(source.values, space, len(known)))
    processor = SplitSource(data.processor, part)
    return replace(data, processor=processor, source_words=words, source=source, links=links)


def _pieces(data: TrainingData, space: Workspace) -> Ragged:
    """For each source word, the words that take its place."""
    words, names = data.source_words, data.target_words.ids
    counts = occurrences(data.source.values, space, len(words)).tolist()
    frequent = {word: n for word, n in zip(words.words, counts, strict=True) if n >= _FREQUENT}
    splitter = Splitter(frequent, inflect=False)
    return words.encode(
        [(w,) if w in frequent or w in names else splitter.pieces(w) for w in words.words]
    )


def _split(text: Ragged, pieces: Ragged) -> tuple[Ragged, Ragged]:
    """The new text, and how many tokens each old one has become."""
    sizes: Array = pieces.lengths[text.values]
    too_long = np.diff(offsets_of(sizes)[text.offsets]) > LONGEST_SENTENCE
    whole = too_long[text.owners()]
    sizes[whole] = 1
    tokens, starts = pieces.values[ranges(pieces.offsets[text.values], sizes)], offsets_of(sizes)
    tokens[starts[:-1][whole]] = text.values[whole]
    return Ragged(tokens, starts[text.offsets]), Ragged(sizes, text.offsets)


def _links_to_pieces(links: Ragged, sizes: Ragged) -> Ragged:
    pair, starts = links.owners(), offsets_of(sizes.values)
    token = sizes.offsets[pair] + links.values[:, 0]
    each = sizes.values[token]
    sources = ranges(starts[token] - starts[sizes.offsets[pair]], each)
    ends = np.column_stack([sources, np.repeat(links.values[:, 1], each)])
    return sorted_links(np.repeat(pair, each), ends, links.rows)
