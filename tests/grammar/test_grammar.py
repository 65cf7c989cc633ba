"""Rule extraction, scoring, smoothing and pruning, against the oracle."""

import math
from collections import Counter, defaultdict

import pytest

from hpbgpu.core.parallel.workers import Workers
from hpbgpu.grammar import extract
from hpbgpu.settings.tables import GrammarSettings
from tests.oracles import naive
from tests.support import generated, readers

CORPUS = generated.random_corpus(1, size=40, longest=7)
LIMITS = [
    {},
    {"loose": False},
    {"max_span": 4, "max_symbols": 3},
    {"max_gaps": 1, "min_gap_words": 2},
    {"max_gaps": 0, "max_symbols": 7},
    {"max_span": 1, "max_symbols": 1},
]


def extracted(corpus, threads=1, **settings):
    """Each rule and its count, by its two sides."""
    bitext, source, target = readers.bitext_of(corpus)
    settings = GrammarSettings(**{"smoothing": "none", "max_rules": 0} | settings)
    table = extract.extract_rules(bitext, (len(source), len(target)), settings, Workers(threads))
    table.check(len(source), len(target))
    rules = readers.rules_of(table, source, target)
    found = {rule[:2]: (rule, count) for rule, count in zip(rules, table.counts, strict=True)}
    assert len(found) == len(rules)
    return found


def unnumbered(target):
    """Moses counts target sides without telling their gaps apart."""
    return tuple(symbol if isinstance(symbol, str) else None for symbol in target)


@pytest.mark.parametrize("settings", LIMITS, ids=str)
def test_rules_counts_links_and_scores(settings):
    found, truth = extracted(CORPUS, **settings), naive.count_rules(CORPUS, **settings)
    assert found.keys() == truth.keys()
    sources, targets, lexical = Counter(), Counter(), naive.lexical_weights(CORPUS)
    for (source, target), by_links in truth.items():
        sources[source] += by_links.total()
        targets[unnumbered(target)] += by_links.total()
    for (source, target), (rule, count) in found.items():
        by_links = truth[source, target]
        assert math.isclose(count, by_links.total(), rel_tol=1e-5)
        assert math.isclose(by_links[rule.links], max(by_links.values()))
        backward, forward = count / targets[unnumbered(target)], count / sources[source]
        expected = math.log(backward), lexical(rule)[0], math.log(forward), lexical(rule)[1]
        assert math.dist(rule.scores, expected) < 1e-4, rule


def test_good_turing_on_counts_worked_by_hand():
    # Forty one-word rules seen once, ten seen twice, four three times, and one twelve times.
    counts = [1] * 40 + [2] * 10 + [3] * 4 + [12]
    corpus = [
        naive.Pair.parse("a", f"w{number}", "0-0")
        for number, count in enumerate(counts)
        for _ in range(count)
    ]
    # c* = (c + 1) N(c + 1) / N(c), with 0.1 added to each N. Like Moses, a higher count never
    # keeps a smaller share, and so 3 keeps the share of 2.
    twice = 3 * 4.1 / 10.1
    smoothed = {1: 2 * 10.1 / 40.1, 2: twice, 3: 3 * twice / 2, 12: 12}
    found = extracted(corpus, smoothing="good_turing")
    assert sorted(count for _, count in found.values()) == counts
    for rule, count in found.values():
        expected = [smoothed[count] / count, 1, smoothed[count] / len(corpus), count / len(corpus)]
        assert list(map(math.exp, rule.scores)) == pytest.approx(expected, rel=1e-4)


def test_good_turing_rounds_fractional_counts_up():
    plain, shares = extracted(CORPUS), defaultdict(list)
    for sides, (rule, count) in extracted(CORPUS, smoothing="good_turing").items():
        shares[math.ceil(count - 1e-4)].append(math.exp(rule.scores[2] - plain[sides][0].scores[2]))
    once = 2 * (len(shares[2]) + 0.1) / (len(shares[1]) + 0.1)
    assert once < 0.5 and shares[1] == pytest.approx([once] * len(shares[1]), rel=1e-4)
    kept = [shares[count][0] for count in sorted(shares)]
    assert kept == pytest.approx(sorted(kept), abs=1e-5) and kept[-1] <= 1 + 1e-5


def test_pruning_keeps_the_best_rules_of_each_source_side_and_their_scores():
    whole, pruned = extracted(CORPUS), extracted(CORPUS, max_rules=2)
    assert len(pruned) < len(whole) and pruned.items() <= whole.items()
    merits = defaultdict(list), defaultdict(list)
    for rules, by_source in zip((whole, pruned), merits, strict=True):
        for rule, _ in rules.values():
            by_source[rule.source].append(extract.PRUNING_WEIGHTS @ rule.scores)
    for source, every in merits[0].items():
        assert sorted(merits[1][source]) == pytest.approx(sorted(every)[-2:], abs=1e-5)


def test_chunks_shards_and_threads_change_no_rule(monkeypatch):
    settings = {"smoothing": "good_turing", "max_rules": 3}
    whole = extracted(CORPUS, **settings)
    monkeypatch.setattr(extract, "CHUNK_WORDS", 20)
    monkeypatch.setattr(extract, "SHARD_PHRASES", 25)
    split = extracted(CORPUS, threads=3, **settings)
    assert split.keys() == whole.keys()
    for sides, (rule, _) in split.items():
        assert rule.links == whole[sides][0].links
        assert math.dist(rule.scores, whole[sides][0].scores) < 1e-5
