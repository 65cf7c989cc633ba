"""Against Moses's own output, and against counts made apart from this code. Run with -s to see
the figures."""

import gzip
import math
import re

import numpy as np
import pytest

import hpbgpu
from hpbgpu.cli.main import main
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.grammar.extract import extract_rules
from hpbgpu.reordering.orientation.instances import extract_instances, summarise
from hpbgpu.settings.tables import GrammarSettings
from hpbgpu.translation.assembly import load_model
from tests.oracles import naive
from tests.support import readers
from tests.support.in_memory import count_frequencies

# Tight bispans, left and right, by M, S and D; and the held-out loss of relative frequencies.
INSTANCES = {
    "ja": ([356_931, 59_331, 115_026], [356_957, 59_109, 115_222], 0.781),
    "zh": ([1_127_476, 79_343, 301_622], [1_127_981, 79_525, 300_935], 0.939),
    "de": ([1_209_145, 13_734, 51_150], [1_209_138, 13_739, 51_152], 0.457),
}


def moses_rule(line):
    """A rule, and its count."""
    source, target, scores, links, counts = line.split(" ||| ")[:5]
    source, target, links = naive.Pair.parse(source, target, links)
    source = [source[:i].count(w) if w == "[X][X]" else w for i, w in enumerate(source[:-1])]
    paired = {j: source[i] for i, j in links if target[j] == "[X][X]"}
    target = [paired.get(j, word) for j, word in enumerate(target[:-1])]
    scores = tuple(math.log(float(score)) for score in scores.split())
    return naive.Rule(tuple(source), tuple(target), links, scores), float(counts.split()[2])


def test_the_rule_table_equals_moses(shared):
    folder = shared / "reference" / "tables"
    corpus = readers.read_corpus(*(folder / f"corpus.{end}" for end in ("ja", "en", "align")))
    bitext, source, target = readers.bitext_of(corpus)
    settings = GrammarSettings(smoothing="none", max_rules=0)
    table = extract_rules(bitext, (len(source), len(target)), settings, Workers())
    ours = readers.rules_of(table, source, target)
    with gzip.open(folder / "rule-table.gz", "rt", encoding="utf-8") as lines:
        listed = {rule[:2]: (rule, count) for rule, count in map(moses_rule, lines)}
    assert len(ours) == 42_808 and {rule[:2] for rule in ours} == listed.keys()

    theirs, counts = zip(*(listed[rule[:2]] for rule in ours), strict=True)
    np.testing.assert_allclose(table.counts, counts, rtol=1e-4)
    expected = np.array([rule.scores for rule in theirs])
    np.testing.assert_allclose(table.scores[:, ::2], expected[:, ::2], atol=1e-4)
    # Most weights are far below 1e-4, so compare their logs too. Moses rounds its word table.
    close = np.isclose(np.exp(table.scores), np.exp(expected), 0, 1e-4)
    close &= np.isclose(table.scores, expected, 0, 2e-3)
    differing = [
        (one, other)
        for one, other, alike in zip(ours, theirs, close.all(1), strict=True)
        if not alike or one.links != other.links
    ]
    print(f"\n{len(differing)} of {len(ours)} rules differ in their links or lexical weights")
    assert len(differing) < 50

    # Each must be a tie between sets of links. Moses breaks it anew for each direction.
    def holds(pair, rule):
        return all(w in pair[side] for side in range(2) for w in rule[side] if isinstance(w, str))

    seen = naive.count_rules([p for p in corpus if any(holds(p, rule) for rule, _ in differing)])
    lexical = naive.lexical_weights(corpus)
    for rules in differing:
        by_links = seen[rules[0][:2]]
        tied = [k for k, count in by_links.items() if math.isclose(count, max(by_links.values()))]
        for rule in rules:
            weights = np.array([lexical(rule._replace(links=links)) for links in tied])
            assert rule.links in tied and np.abs(weights - rule.scores[1::2]).min(0).max() < 2e-3


def phrase_table(path):
    """A phrase-based table's fields, by source and target words."""
    with gzip.open(path, "rt", encoding="utf-8") as lines:
        rows = [line.split(" ||| ") for line in lines]
    return {(tuple(f.split()), tuple(e.split())): rest for f, e, *rest in rows}


@pytest.mark.parametrize(
    ("kind", "name"), [("word", "wbe"), ("phrase", "phrase"), ("hierarchical", "hier")]
)
def test_the_phrase_and_reordering_tables_equal_moses(shared, tmp_path, kind, name):
    folder = shared / "reference" / "tables"
    data = {"train": folder / "corpus", "alignment": folder / "corpus.align"}
    hpbgpu.train(
        model=tmp_path / "model",
        data=data | {"source": "ja", "target": "en"},
        text="tokenized",
        system="phrase",
        tuner="none",
        msd={"orientation": kind},
        grammar={"smoothing": "none", "max_rules": 0},
    )
    model, system = load_model(tmp_path / "model")
    ours = readers.rules_of(system.table, system.source, system.target)
    phrases = phrase_table(folder / "phrase-table.gz")
    assert len(ours) == 8_104 and {rule[:2] for rule in ours} == phrases.keys()

    def scores(table):
        return np.array([table[rule[:2]][0].split() for rule in ours], float)

    reordering = phrase_table(folder / f"reordering-table.{name}-msd-bidirectional-fe.gz")
    probabilities = np.exp(model.parts["msd"].arrays["log_probs"])
    np.testing.assert_allclose(probabilities, scores(reordering), rtol=0, atol=1e-4)
    close = np.isclose(np.exp(system.table.scores), scores(phrases), 0, 1e-4)
    assert close[:, ::2].all()

    # A lexical weight may differ only where two sets of links are equally common.
    differing = [rule for rule, alike in zip(ours, close.all(1), strict=True) if not alike]
    print(f"\n{len(differing)} of {len(ours)} phrase pairs differ in a lexical weight")
    corpus = readers.read_corpus(*(folder / f"corpus.{end}" for end in ("ja", "en", "align")))
    for rule in differing:
        holding = [p for p in corpus if all(set(rule[n]) <= set(p[n]) for n in range(2))]
        seen = naive.count_rules(holding, max_span=7, max_symbols=7, max_gaps=0)[rule[:2]]
        assert list(seen.values()).count(max(seen.values())) > 1


@pytest.mark.parametrize("language", INSTANCES)
def test_orientation_instances(shared, language):
    files = (
        shared / "data" / f"{language}-en" / f"train.{end}" for end in (language, "en", "align")
    )
    instances = extract_instances(readers.bitext_of(readers.read_corpus(*files))[0], 10, False)
    left, right, loss = INSTANCES[language]
    assert [np.bincount(side).tolist() for side in instances.labels.T] == [left, right]

    held_out = np.repeat(instances.held_out(), instances.blocks.lengths)
    table = count_frequencies(instances, np.flatnonzero(~held_out))
    log_probs = table.look_up(*instances.words(np.flatnonzero(held_out))).reshape(-1, 2, 3)
    assert summarise(log_probs, instances.labels[held_out])["loss"] == pytest.approx(loss, abs=1e-3)


def imported(folder, model):
    """decode(**search) gives the best hypotheses of the imported system."""
    assert main(["import", f"ini={folder / 'moses.ini'}", f"model={model}"]) == 0
    lines = (folder / "input.txt").read_text("utf-8").splitlines()

    def decode(**search):
        return [own[0] for own in hpbgpu.Translator.load(model, search=search).nbest(lines, 1)]

    return decode


@pytest.fixture(scope="module")
def hiero_ja(shared, tmp_path_factory):
    return imported(shared / "reference" / "hiero-ja", tmp_path_factory.mktemp("hiero") / "model")


def is_the_same(hypothesis, line):
    _, text, features, total = line.split(" ||| ")
    named = re.findall(r"(\S+)= ([^A-Z]+)", features)
    expected = {name: pytest.approx([*map(float, own.split())], abs=2e-3) for name, own in named}
    return hypothesis.text == text.strip() and (
        hypothesis.features == expected and abs(hypothesis.total - float(total)) < 2e-3
    )


def test_an_imported_system_translates_as_moses_does(shared, hiero_ja):
    best = (shared / "reference" / "hiero-ja" / "best.pop1000.txt").read_text("utf-8").splitlines()
    found = hiero_ja(pop_limit=1000)
    same = np.mean([is_the_same(*each) for each in zip(found, best, strict=True)])
    mean = np.mean([hypothesis.total for hypothesis in found])
    print(f"\npop limit 1000: {same:.1%} as Moses, mean total {mean:.3f}")
    assert same >= 0.7 and mean >= -25.10


def test_default_search_is_as_good_as_moses_at_pop_limit_100(hiero_ja):
    mean = np.mean([hypothesis.total for hypothesis in hiero_ja()])
    print(f"\ndefault search: mean total {mean:.3f}")
    assert mean >= -25.22


def test_an_imported_phrase_based_system_translates_as_moses_does(shared, tmp_path):
    folder = shared / "reference" / "phrase-ja"
    best = (folder / "best.stack200.txt").read_text("utf-8").splitlines()
    found = imported(folder, tmp_path / "model")()
    same = np.mean([is_the_same(*each) for each in zip(found, best, strict=True)])
    mean = np.mean([hypothesis.total for hypothesis in found])
    print(f"\nphrase-based, default search: {same:.1%} as Moses, mean total {mean:.3f}")
    assert same >= 0.6 and mean >= -19.89
