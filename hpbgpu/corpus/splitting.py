"""The extra `split`: the training text with its rare source words in pieces."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.align.sampling import LONGEST_SENTENCE
from hpbgpu.core.arrays import Array, Ragged, offsets_of, ranges
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, occurrences, some_rows
from hpbgpu.corpus.affixes import cut_at_affixes
from hpbgpu.corpus.preparing import TrainingData, renumbered
from hpbgpu.text.morphology.letters import script_of
from hpbgpu.text.subwords import SplitSource, Splitter
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

_FREQUENT = 4  # a word seen this often stays whole, and may be a piece of others
_LEAST_WORDS, _COPIED_SHARE = 500, 0.01
_IDEOGRAPHS = "CJK"  # they spell no sounds, and `Splitter` reads nearly any word of them
_TOKEN_BYTES = 256  # of working memory


def with_split_source(data: TrainingData, space: Workspace) -> TrainingData:
    """A word's links go to each of its pieces."""
    counts = occurrences(data.source.values, space, len(data.source_words))
    affixed = cut_at_affixes(data, counts, space)
    every, pieces = _pieces(data, counts, affixed.cuts if affixed else {})
    blocks = space.groups(data.source.lengths, _TOKEN_BYTES)
    split = (_split(some_rows(data.source, rows), pieces)[0] for rows in blocks)
    words, source = renumbered(every, split, space)
    changed = [word for word in data.source_words.ids if word not in words.ids]
    log.info("Split %d rare source words into pieces.", len(changed))
    links = None
    if data.links is not None:
        column = RaggedColumn(space, np.int32, 2)
        for rows in blocks:
            sizes = _split(some_rows(data.source, rows), pieces)[1]
            column.append(_links_to_pieces(some_rows(data.links, rows), sizes))
        links = column.finish()

    known = Vocabulary([*words.words[RESERVED:], *data.target_words.words[RESERVED:]])
    part = Part.of(words=known.to_array(), counts=occurrences(source.values, space, len(known)))
    scripts = _foreign_scripts(data, counts)
    if affixed or scripts:
        part.arrays["in_target"] = np.isin(
            np.arange(len(known)), known.lookup(data.target_words.ids)
        )
        part.arrays["spellings"], part.meta["scripts"] = Vocabulary().to_array(), scripts
    if affixed:
        cuts = pieces.take(data.source_words.lookup(changed))
        cuts = Ragged(every.ids_in(known)[cuts.values], cuts.offsets)
        more = affixed.part(known, part.arrays["counts"], changed, cuts)
        part = Part(part.arrays | more.arrays, part.meta | more.meta)
    processor = SplitSource(data.processor, part)
    return replace(data, processor=processor, source_words=words, source=source, links=links)


def _pieces(
    data: TrainingData, counts: Array, cuts: Mapping[str, Sequence[str]]
) -> tuple[Vocabulary, Ragged]:
    """The source's words with the new pieces after them; and for each word, those in its place."""
    words, names = data.source_words.words, data.target_words.ids
    frequent = {word: n for word, n in zip(words, counts.tolist(), strict=True) if n >= _FREQUENT}
    splitter, every = Splitter(frequent, inflect=False), Vocabulary(words[RESERVED:])
    every.add(chain.from_iterable(cuts.values()))
    return every, every.encode(
        [
            cuts.get(w) or ((w,) if w in frequent or w in names else splitter.pieces(w))
            for w in words
        ]
    )


def _foreign_scripts(data: TrainingData, counts: Array) -> list[str]:
    """Those of many rare source words, which the translators next to never copied."""
    words = [data.source_words.words[word] for word in np.flatnonzero(counts < _FREQUENT)]
    scripts = Counter(map(script_of, words))
    if scripts[_IDEOGRAPHS] > scripts.total() / 2:
        return []
    copied = Counter(script_of(word) for word in words if word in data.target_words.ids)
    written = Counter(map(script_of, data.target_words.ids))
    return sorted(
        script
        for script, count in scripts.items()
        if script and count >= _LEAST_WORDS and copied[script] < _COPIED_SHARE * count
        if written[script] < written.total() / 2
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
