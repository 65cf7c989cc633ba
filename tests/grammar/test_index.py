"""The indexed grammar, against enumeration and against full extraction."""

import math
from collections import Counter, defaultdict

import numpy as np
import pytest

from hpbgpu.core.errors import DamageError
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.grammar.index import rules as index_rules
from hpbgpu.grammar.index import totals
from hpbgpu.grammar.index.building import Thresholds, build_index
from hpbgpu.grammar.index.grammar import IndexedGrammar
from hpbgpu.grammar.smoothing import PRUNING_WEIGHTS
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.text.vocabulary import with_marks
from tests.grammar.test_grammar import CORPUS, LIMITS, extracted, unnumbered
from tests.oracles import naive
from tests.support import generated, readers

MIXED, ALL_STORED, NONE_STORED = Thresholds(6, 25), Thresholds(1, 0), Thresholds(10**6, 10**4)


class Indexed:
    def __init__(self, corpus, thresholds=MIXED, workspace=IN_MEMORY, **settings):
        bitext, self.source, self.target = readers.bitext_of(corpus)
        self.settings = GrammarSettings(**{"smoothing": "none", "max_rules": 0} | settings)
        self.words, self.common = (len(self.source), len(self.target)), thresholds.common
        self.index, self.estimate = build_index(
            bitext, self.words, self.settings, thresholds, workspace
        )
        self.grammar = IndexedGrammar(self.index, self.words, self.settings, self.common)
        self.grammar.check()

    def read(self, tables):
        """Each rule and its count, by its two sides."""
        found = {}
        for table in tables:
            table.check(*self.words)
            rules = readers.rules_of(table, self.source, self.target)
            for rule, count in zip(rules, table.counts.tolist(), strict=True):
                assert rule[:2] not in found
                found[rule[:2]] = rule, count
        return found

    def rules_for(self, sentences, max_span=10):
        text = with_marks(self.source.encode(sentences)).values
        return self.read([self.grammar.table(text, max_span)])


def fits(side, words):
    """Whether a source side covers exactly these words."""
    if not side or not words:
        return not side and not words
    if isinstance(side[0], str):
        return side[0] == words[0] and fits(side[1:], words[1:])
    return any(fits(side[1:], words[end:]) for end in range(1, len(words) + 1))


@pytest.mark.parametrize("settings", [*LIMITS, {"max_span": 30, "max_symbols": 30}], ids=str)
def test_rules_counts_links_and_scores_equal_enumeration(settings):
    indexed, truth = Indexed(CORPUS, **settings), naive.count_rules(CORPUS, **settings)
    found = indexed.rules_for([pair.source for pair in CORPUS])
    assert found.keys() == truth.keys()
    assert indexed.read(indexed.grammar.tables()).keys() == truth.keys()
    assert indexed.estimate == len(truth)
    sources, targets, pairs = Counter(), Counter(), Counter()
    for (source, target), by_links in truth.items():
        sources[source] += by_links.total()
        targets[unnumbered(target)] += by_links.total()
    for pair in CORPUS:
        pairs.update({unnumbered(target) for _, target in naive.count_rules([pair], **settings)})
    lexical = naive.lexical_weights(CORPUS)
    for (source, target), (rule, count) in found.items():
        by_links = truth[source, target]
        assert math.isclose(count, by_links.total(), rel_tol=1e-5)
        assert math.isclose(by_links[rule.links], max(by_links.values()))
        # The total of a target side that one pair alone has is not kept.
        total = targets[unnumbered(target)] if pairs[unnumbered(target)] > 1 else count
        logs = np.log([count / total, count / sources[source]])
        expected = logs[0], lexical(rule)[0], logs[1], lexical(rule)[1]
        assert rule.scores == pytest.approx(expected, abs=0.008)


def test_smoothing_equals_full_extraction():
    indexed, full = (
        Indexed(CORPUS, smoothing="good_turing"),
        extracted(CORPUS, smoothing="good_turing"),
    )
    for sides, (rule, _) in indexed.read(indexed.grammar.tables()).items():
        assert rule.scores[2] == pytest.approx(full[sides][0].scores[2], abs=0.002)


@pytest.mark.parametrize(
    "thresholds", [MIXED, ALL_STORED, NONE_STORED, Thresholds(10**6, 8)], ids=str
)
def test_new_sentences_get_every_rule_that_fits_whatever_is_stored(thresholds):
    indexed = Indexed(CORPUS, thresholds, max_rules=3, max_span=5)
    whole = indexed.read(indexed.grammar.tables())
    sentences = [pair.source for pair in generated.random_corpus(2, size=5, longest=9)]
    sentences += [(), ("unseen",), (sentences[0][0], "unseen", *sentences[1])]
    sides, together = {source for source, _ in whole}, indexed.rules_for(sentences, 8)
    for words in sentences:
        found = indexed.rules_for([words], 8)
        spans = [words[i : i + n] for i in range(len(words)) for n in range(1, 9)]
        wanted = {side for side in sides if any(fits(side, span) for span in spans)}
        assert {key for key in whole if key[0] in wanted} <= found.keys()
        assert all(whole[key] == value == together[key] for key, value in found.items())


@pytest.mark.parametrize("storage", ["index", "table"])
def test_pruning_keeps_each_sides_best(storage):
    def rules(**settings):
        if storage == "table":
            return extracted(CORPUS, **settings)
        return Indexed(CORPUS, **settings).rules_for([pair.source for pair in CORPUS])

    ranks = defaultdict(list), defaultdict(list)
    for by_source, found in zip(ranks, (rules(), rules(max_rules=4, max_gap_rules=2)), strict=True):
        for rule, _ in found.values():
            by_source[rule.source].append(PRUNING_WEIGHTS @ rule.scores)
    assert max(map(len, ranks[0].values())) > 4
    for source, every in ranks[0].items():
        best = sorted(every, reverse=True)[: 2 if 0 in source else 4]
        assert ranks[1][source] == pytest.approx(best, abs=1e-5)


def test_long_sentences_are_searched_in_windows():
    """Far from the text's ends, a quick look at a few words rules most occurrences out."""
    corpus = generated.random_corpus(3, size=12, longest=24)
    settings = {"max_span": 16, "max_symbols": 5, "loose": False}
    indexed = Indexed(corpus, NONE_STORED, **settings)
    found = indexed.rules_for([pair.source for pair in corpus], 16)
    assert found.keys() == extracted(corpus, **settings).keys()


def test_the_index_is_the_same_in_small_blocks_and_several_passes(tmp_path, monkeypatch):
    def arrays(record):
        return Part.of(index=record).arrays.values()

    whole = Indexed(CORPUS, smoothing="good_turing").index
    monkeypatch.setattr(totals, "_PASS_BYTES", 1)
    small = Workspace(tmp_path, 400_000, Workers(2))
    blocked = Indexed(CORPUS, workspace=small, smoothing="good_turing").index
    for one, other in zip(arrays(whole), arrays(blocked), strict=True):
        assert np.array_equal(one, other)


def test_a_sample_of_a_frequent_pattern_estimates_its_counts():
    most, links = index_rules.MOST_OCCURRENCES, frozenset({(0, 0)})
    corpus = [naive.Pair(("a",), ("x",), links)] * 3 * most + [
        naive.Pair(("a",), ("y",), links)
    ] * most
    found = Indexed(corpus).rules_for([("a",)])
    for target, share in ("x", 0.75), ("y", 0.25):
        rule, count = found[("a",), (target,)]
        assert count == pytest.approx(4 * most * share, rel=0.01)
        assert rule.scores[::2] == pytest.approx([0, math.log(share)], abs=0.01)


@pytest.mark.parametrize(
    ("array", "value"),
    [
        (lambda index: index.corpus.source["anchor"], 10**6),
        (lambda index: index.corpus.source["first_phrase"], 10**6),
        (lambda index: index.corpus.target["word"], 10**6),
        (lambda index: index.rules.values["start"], -1),
        (lambda index: index.rules.offsets, 10**6),
        (lambda index: index.totals.first_entry, 10**6),
        (lambda index: index.keys, 2**63 - 1),
    ],
)
def test_damage_that_could_mislead_a_kernel_is_found(array, value):
    indexed = Indexed(CORPUS)
    array(indexed.index)[1] = value
    with pytest.raises(DamageError):
        indexed.grammar.check()
