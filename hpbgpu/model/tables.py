"""The parts that trained and imported models have in common."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.core.trie import Trie
from hpbgpu.grammar.table import RuleTable
from hpbgpu.lm.compiling import compile_table
from hpbgpu.lm.join import score_trie
from hpbgpu.lm.ngrams import Ngrams
from hpbgpu.lm.packed import PackedTable, stored_table
from hpbgpu.lm.packing import packed_table, unpacked
from hpbgpu.text.vocabulary import Vocabulary


def grammar_part(table: RuleTable, source: Vocabulary, target: Vocabulary) -> Part:
    meta = {"rules": len(table.targets)}
    return Part.of(
        meta, table=table, source_words=source.to_array(), target_words=target.to_array()
    )


def lm_part(words: Vocabulary, ngrams: Ngrams, space: Workspace = IN_MEMORY) -> Part:
    """It keeps the plain n-grams too, so that the model can be written out again."""
    meta = {"order": ngrams.trie.deepest, "ngrams": ngrams.trie.size - 2}
    return Part.of(meta, table=compile_table(ngrams, space), ngrams=ngrams, words=words.to_array())


def packed_lm_part(words: Vocabulary, text: Ragged, order: int, space: Workspace) -> Part:
    """A model of this text in a fifth of the room, with rounded scores."""
    table = packed_table(text, len(words), order, space)
    ngrams = int(np.count_nonzero(table.entries)) - 1
    meta = {"order": min(order, int(text.lengths.max()) + 2), "ngrams": ngrams}
    return Part.of(meta, table=table, words=words.to_array())


def stored_ngrams(lm: Part) -> Ngrams:
    """The n-grams that a part of either kind scores by."""
    if isinstance(table := stored_table(lm), PackedTable):
        return unpacked(table, lm.meta["order"])
    return lm.record("ngrams", Ngrams)


def runs_part(grammar: Part, lm: Part, space: Workspace = IN_MEMORY) -> Part:
    """The grammar's runs of target words, scored by the language model."""
    target = Vocabulary.from_array(grammar.arrays["target_words"])
    ids = target.ids_in(Vocabulary.from_array(lm.arrays["words"]))
    runs = grammar.record("table.runs", Trie)
    pieces = space.zeros((runs.size, 3), np.int64)
    return Part.of(pieces=score_trie(stored_table(lm), runs, ids, pieces))
