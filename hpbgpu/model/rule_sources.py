"""Opening the parts of a model that finds its rules in its corpus as it translates.

Such a model's part "grammar" has the vocabularies and an empty table.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hpbgpu.core.arrays import check_array, require
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.schema import check_settings
from hpbgpu.grammar.index.grammar import Index, IndexedGrammar
from hpbgpu.grammar.table import RuleTable
from hpbgpu.search.protocols import RuleSource
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.vocabulary import Vocabulary, with_marks

INDEX, SUFFIX_ARRAY = "index", "suffix_array"  # the parts of Hiero rules, and of phrase pairs
RULE_PARTS = "grammar", INDEX, SUFFIX_ARRAY, "lookup"  # all that a rule source reads


class IndexedRules:
    def __init__(self, grammar: IndexedGrammar, words: Vocabulary) -> None:
        self.grammar, self._words = grammar, words

    def table(self, sources: Sequence[Source], max_span: int) -> RuleTable:
        sentences = [source.words if isinstance(source, Lattice) else source for source in sources]
        return self.grammar.table(with_marks(self._words.encode(sentences)).values, max_span)


def index_part(index: Index, settings: GrammarSettings, common: int, rules: int) -> Part:
    """`rules` is about how many the corpus has."""
    return Part.of({"settings": asdict(settings), "common": common, "rules": rules}, index=index)


def open_rule_source(
    parts: Mapping[str, Part], source: Vocabulary, words: tuple[int, int], check: bool
) -> RuleSource | None:
    if SUFFIX_ARRAY in parts:
        return _phrase_finder(parts, source, words, check)
    if INDEX not in parts:
        return None
    part = parts[INDEX]
    settings = GrammarSettings(**part.meta["settings"])
    grammar = IndexedGrammar(part.record("index", Index), words, settings, int(part.meta["common"]))
    if check:
        _check_settings(settings)
        grammar.check()
    return IndexedRules(grammar, source)


def _phrase_finder(
    parts: Mapping[str, Part], source: Vocabulary, words: tuple[int, int], check: bool
) -> RuleSource:
    from hpbgpu.grammar.suffix_pairs import IndexedCorpus, PairScorer, PairSettings
    from hpbgpu.grammar.suffix_table import PhraseFinder

    corpus, lookup = parts[SUFFIX_ARRAY].record("corpus", IndexedCorpus), parts["lookup"]
    settings, discounts = PairSettings(**lookup.meta), lookup.arrays["discounts"]
    if check:
        _check_settings(settings)
        check_array("discounts", discounts, np.float64, (None,))
        require(len(discounts) > 0 and discounts.min() > 0, "discounts are out of range")
        corpus.check(words, settings.longest)
    return PhraseFinder(PairScorer(corpus, settings, discounts), source)


def _check_settings(settings: Any) -> None:
    try:
        check_settings(settings, "the look-up's ")
    except HpbgpuError as error:
        raise DamageError(str(error).removesuffix(".")) from None
