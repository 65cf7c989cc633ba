"""Phrases found on the fly, against plain search and against the extracted table."""

import math
import random
from collections import Counter

import numpy as np
import pytest

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.grammar import suffix_pairs, suffix_table
from hpbgpu.grammar.extract import extract_rules
from hpbgpu.grammar.suffix_array import SuffixArray
from hpbgpu.grammar.suffix_pairs import IndexedCorpus, PairScorer, PairSettings, estimate_discounts
from hpbgpu.grammar.suffix_table import PhraseFinder
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.vocabulary import RESERVED, with_marks
from tests.oracles import naive
from tests.support import generated, readers

CORPUS = generated.random_corpus(1, size=60, longest=7)


class Indexed:
    def __init__(self, corpus, smoothing="none", **settings):
        self.bitext, *self.words = readers.bitext_of(corpus)
        self.sizes, self.settings = tuple(map(len, self.words)), PairSettings(**settings)
        longest, loose = self.settings.longest, self.settings.loose
        self.corpus = IndexedCorpus.of(self.bitext, self.sizes, longest)
        self.corpus.check(self.sizes, longest)
        self.grammar = GrammarSettings(longest, longest, 0, 1, loose, smoothing, 0)
        smooth = smoothing != "none"
        discounts = estimate_discounts(self.corpus, longest, loose) if smooth else np.ones(1)
        self.finder = PhraseFinder(PairScorer(self.corpus, self.settings, discounts), self.words[0])

    def listed(self, table):
        """Each rule and its count, by its two sides."""
        table.check(*self.sizes)
        rules = readers.rules_of(table, *self.words)
        found = {rule[:2]: (rule, count) for rule, count in zip(rules, table.counts, strict=True)}
        assert len(found) == len(rules)
        return found

    def found(self, sentences):
        return self.listed(self.finder.table(sentences, 30))

    def extracted(self):
        return self.listed(extract_rules(self.bitext, self.sizes, self.grammar, Workers()))


def sources(corpus):
    return [pair.source for pair in corpus]


@pytest.mark.parametrize("longest", [1, 2, 3, 5])
def test_a_phrase_is_found_wherever_it_occurs(longest):
    chance, words = random.Random(longest), range(RESERVED, RESERVED + 3)
    rows = [chance.choices(words, k=chance.randrange(9)) for _ in range(30)]
    text = with_marks(Ragged.from_rows(rows)).values
    array = SuffixArray.of(text, RESERVED + 4, longest)
    array.check(RESERVED + 4, longest)
    queries = [chance.choices([*words, 7], k=chance.randint(1, longest)) for _ in range(200)]
    found = array.find(Ragged.from_rows(queries))
    for query, low, high in zip(queries, found.low, found.high, strict=True):
        places = [at for at in range(len(text)) if text[at : at + len(query)].tolist() == query]
        assert sorted(array.suffixes[low:high]) == places
    spans = (row[span.start : span.stop] for row in rows for span in naive.spans(len(row), longest))
    every = array.every_phrase(longest)
    assert Counter(map(tuple, spans)) == {
        tuple(text[array.suffixes[low] :][:length]): high - low
        for low, high, length in zip(*every, strict=True)
    }


def check_equal_to_the_table(indexed, corpus):
    found, table = indexed.found(sources(corpus)), indexed.extracted()
    assert found.keys() == table.keys()
    for sides, (rule, count) in table.items():
        assert found[sides][1] == count and found[sides][0].links == rule.links
        assert math.dist(found[sides][0].scores, rule.scores) < 1e-4


@pytest.mark.parametrize(
    "settings",
    [{}, {"loose": False}, {"longest": 3, "smoothing": "good_turing"}, {"longest": 1}],
    ids=str,
)
def test_unsampled_counts_links_and_scores_are_the_extracted_tables(settings, monkeypatch):
    monkeypatch.setattr(suffix_pairs, "CHUNK_SAMPLES", 100)
    check_equal_to_the_table(Indexed(CORPUS, **settings), CORPUS)


def test_the_same_on_real_text(shared):
    files = (shared / "data" / "de-en" / f"train.{ending}" for ending in ("de", "en", "align"))
    lines = (path.read_text("utf-8").split("\n", 200)[:200] for path in files)
    corpus = list(map(naive.Pair.parse, *lines))
    check_equal_to_the_table(Indexed(corpus, "good_turing"), corpus)


def test_samples_are_evenly_spaced_and_a_rare_pair_keeps_its_count():
    # Suffixes 12, 37, 62 and 87 are read, and each stands for 25. One of them is the only "z".
    kinds = [("a b", "x u", 62), ("a e", "z t", 1), ("a c", "y v", 37)]
    corpus = [naive.Pair.parse(*sides, "0-0 1-1") for *sides, count in kinds for _ in range(count)]
    found = Indexed(corpus, longest=2, samples=4).found([["a"]])
    counts = {target[0]: count for (_, target), (_, count) in found.items()}
    assert counts == {"x": 50, "z": 1, "y": 25}
    for (rule, count), total in zip(found.values(), (62, 37, 1), strict=True):
        assert np.exp(rule.scores[::2]) == pytest.approx([count / total, count / 100], rel=1e-5)
    assert len(Indexed(corpus, longest=2, samples=2).found([["a"]])) == 2


def test_sampled_scores_are_probabilities_near_the_true_ones():
    corpus = generated.random_corpus(2, size=600)
    whole = Indexed(corpus, longest=2).found(sources(corpus))
    sampled = Indexed(corpus, longest=2, samples=120).found(sources(corpus))
    assert sampled.keys() < whole.keys()
    assert all(max(rule.scores) <= 1e-6 for rule, _ in sampled.values())
    frequent = [sides for sides, (_, count) in whole.items() if count > 100]
    errors = [np.subtract(sampled[sides][0].scores, whole[sides][0].scores) for sides in frequent]
    assert len(frequent) >= 5 and np.abs(errors).mean(0).max() < 0.25


def test_pruning_keeps_the_best_pairs():
    whole, pruned = (Indexed(CORPUS, max_rules=most).found(sources(CORPUS)) for most in (0, 2))
    assert len(pruned) < len(whole) and pruned.items() <= whole.items()
    for source in {source for source, _ in whole}:
        merits = [
            sorted(suffix_pairs.PRUNING_WEIGHTS @ r.scores for r, _ in rules if r.source == source)
            for rules in (whole.values(), pruned.values())
        ]
        assert merits[1] == pytest.approx(merits[0][-2:], abs=1e-5)


@pytest.mark.parametrize("remembered", [20, 10**6])
def test_a_sentences_rules_depend_neither_on_its_batch_nor_on_earlier_ones(remembered, monkeypatch):
    monkeypatch.setattr(suffix_table, "MOST_REMEMBERED", remembered)
    sentences = [*sources(CORPUS[:12]), (), ("new", "a"), ("new",)]
    indexed = Indexed(CORPUS, samples=5, max_rules=3)
    together = list(Indexed(CORPUS, samples=5, max_rules=3).found(sentences).items())
    for sentence in sentences * 2:
        phrases = {sentence[span.start : span.stop] for span in naive.spans(len(sentence))}
        alone = list(indexed.found([sentence]).items())
        assert alone == [entry for entry in together if entry[0][0] in phrases]


@pytest.mark.parametrize("contiguous", [False, True])
def test_phrases_follow_a_lattices_arcs(contiguous):
    corpus = [naive.Pair.parse(source, "x y z", "0-0 1-1 2-2") for source in ("a b c", "b a c")]
    arcs = np.array([[0, 0, 1, 2, 3], [1, 2, 3, 3, 4], [0, 1, 1, 0, 2]], np.int32)
    lattice = Lattice("abbac", arcs[0], arcs[1], np.zeros((5, 0), np.float32), arcs[2], contiguous)
    found = {"".join(source) for source, _ in Indexed(corpus).found([["c"], lattice])}
    in_order = {"a", "b", "c", "ab", "bc", "abc"}
    assert found == (in_order if contiguous else in_order | {"ba", "ac", "bac"})


@pytest.mark.parametrize("side", range(2))
def test_each_damaged_array_is_refused(side):
    indexed = Indexed(CORPUS)
    indexed_side = indexed.corpus[side]
    for array in (*indexed_side.array, indexed_side.links, indexed_side.linked):
        for place in (0, len(array) // 2, -1):
            for value in (-1, 10**6, array[place] + 1):
                before, array[place] = array[place], value
                with pytest.raises(DamageError):
                    indexed.corpus.check(indexed.sizes, 7)
                array[place] = before
    indexed_side.array.suffixes[[70, -1]] = indexed_side.array.suffixes[[-1, 70]]
    with pytest.raises(DamageError, match="out of order"):
        indexed.corpus.check(indexed.sizes, 7)
