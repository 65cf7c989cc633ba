"""The fluency and n-gram count features, and length normalisation, against their oracles."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from fractions import Fraction
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

from hpbgpu import HpbgpuError
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.core.parts import Part
from hpbgpu.core.trie import Trie
from hpbgpu.features.fluency import stages as fluency_stages
from hpbgpu.features.fluency.feature import WordByWord
from hpbgpu.features.fluency.normalised import Normalised
from hpbgpu.grammar.tagged_text import VOTERS, TaggedText
from hpbgpu.lm.counts import LOWEST, CountTable, log_cdf
from hpbgpu.parser.trees import TAGS
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary
from hpbgpu.translation.assembly import build_system, load_model
from tests.oracles import naive, naive_fluency
from tests.support import generated, generated_phrases, readers
from tests.support.devices import Operations, StandIn

BY_TARGET = {"Fluency": [1, 0], "TagFluency": [1, 0], "NgramCounts": [1, 1]}
BY_TARGET_TOO = {"Translation": [1, 0, 1, 1], "LM": [1]}


def made_up_tags(run, tagger):
    """A word's tag depends on the word before it too."""
    words = run.data.target
    return Ragged((words.values + (np.roll(words.values, 1) % 3 == 0)) % 4, words.offsets)


def listed_model(part):
    trie, names = part.record("ngrams.trie", Trie), readers.spellings(Vocabulary(TAGS))
    logs = np.stack([part.arrays[f"ngrams.{name}"] for name in ("log_prob", "backoff")], 1)
    ngrams = readers.rows_of(trie.sequences(np.arange(trie.size)))
    pairs = zip(ngrams[2:], (logs[2:] / math.log(10)).tolist(), strict=True)
    return naive.BackoffModel({tuple(names[tag] for tag in ngram): entry for ngram, entry in pairs})


def tag_oracle(world, part):
    """Which tags a phrase has is tested on its own, below."""
    tagged, names = part.record("tagged", TaggedText), readers.spellings(Vocabulary(TAGS))
    sentences = np.split(tagged.tags, np.flatnonzero(tagged.tags == tagged.tags[0])[1:])
    text = [[names[tag] for tag in sentence[1:-1]] for sentence in sentences]
    fluency = naive_fluency.fluency(listed_model(part), text)

    @cache
    def tags(words):
        return [names[tag] for tag in tagged.tags_of(world.system.target.encode([words]))]

    return lambda _, derivation: fluency([t for phrase in derivation for t in tags(phrase.words)])


def fluent_world(folder, seed, order=3, pruned=False, **fluency):
    fluency = {"features": "all"} | fluency
    settings = {"order": order, "pruned": pruned, "fluency": fluency}
    real = generated.write_corpus
    with (
        patch.multiple(
            fluency_stages,
            target_tags=made_up_tags,
            trained_tagger=lambda *_: None,
        ),
        patch("hpbgpu.parser.stages.check_treebank"),
        patch.object(generated, "write_corpus", lambda *a: real(*a) | {"target_treebank": "none"}),
    ):
        world = generated_phrases.phrase_world(folder, seed, "distance", 2, **settings)
    text, parts = [pair.target for pair in world.corpus], load_model(folder / "model")[0].parts
    words = naive_fluency.fluency(naive.BackoffModel.parse((folder / "lm.arpa").read_text()), text)
    counts = naive_fluency.count_distribution(text, fluency.get("count_order", 3), LOWEST)
    world.oracles["Fluency"] = lambda _, derivation: words(naive.translation(derivation))
    world.oracles["NgramCounts"] = lambda _, derivation: counts(naive.translation(derivation))
    if "fluency_tags" in parts:
        world.oracles["TagFluency"] = tag_oracle(world, parts["fluency_tags"])
    divided = {"fluency": BY_TARGET, "all": BY_TARGET | BY_TARGET_TOO}
    for name, by_target in divided.get(fluency.get("normalise"), {}).items():
        world.oracles[name] = naive_fluency.normalised(world.oracles[name], by_target)
    return world


@pytest.fixture(scope="module")
def normalising(tmp_path_factory):
    return cache(lambda how: fluent_world(tmp_path_factory.mktemp(how), 2, normalise=how))


def check_both_backends(world):
    assert max(map(len, world.enumerated.values())) > 5
    for backend in ("compiled", "torch"):
        generated.check_against_enumeration(world, backend=backend)


@pytest.mark.parametrize("how", ["none", "fluency", "all"])
def test_unpruned_search_equals_enumeration(normalising, how):
    world = normalising(how)
    assert [feature.name for feature in world.system.features[-3:]] == list(BY_TARGET)
    check_both_backends(world)


@pytest.mark.parametrize(
    "settings",
    [
        {"order": 4, "pruned": True, "features": "words"},
        # A unigram language model leaves each feature's own state to keep hypotheses apart.
        {"order": 1, "features": ["words", "counts"], "count_order": 4},
        {"order": 1, "features": "tags", "tag_order": 2, "tagged_words": 20},
    ],
    ids=str,
)
def test_other_orders(tmp_path, settings):
    check_both_backends(fluent_world(tmp_path, 7, **settings))


def test_normalised_arc_scores(normalising):
    world = normalising("all").with_lattices()
    *others, arcs = world.system.features
    system = replace(world.system, features=[*others, Normalised(arcs, [1])])
    oracles = world.oracles | {"Arcs": naive_fluency.normalised(world.oracles["Arcs"], [0, 1])}
    check_both_backends(replace(world, system=system, oracles=oracles))


def test_on_the_meta_device_with_one_download_a_word(normalising):
    transfer = StandIn("meta")
    decoder = normalising("all").decoder("torch", "cuda", transfer)
    with Operations():
        decoder.decode([("a",), ()])
    assert transfer.downloads == 1 + 2 and set(transfer.tables.values()) == {1}


def test_the_papers_can_you_are():
    """p(are | you) = 0.01, and "can you" occurs 1,000 times, never before "are"."""
    text = [["can", "you"]] * 1000 + [["you", "are"]] * 20 + [["you"]] * 980
    words = Vocabulary(["can", "you", "are"])
    feature = WordByWord("", CountTable.of(words.encode(text), len(words), 3))
    spans, states = np.array([[0, 3]]), np.zeros(1, np.int32)
    [[_, trigrams]], _ = feature._walk(words.lookup(["can", "you", "are"]), spans, states)
    assert math.exp(trigrams) == pytest.approx(0.000043, abs=5e-7)


def test_the_binomial_distribution_against_exact_arithmetic():
    chance = random.Random(0)
    cases = [(0, 1000, 1), (10, 1000, 1), (11, 1000, 1), (3, 3, 100), (0, 9, 0), (2, 400, 90)]
    cases += [(chance.randint(0, n), n, chance.randint(1, 99)) for n in range(1, 80)]
    seen, trials, percents = np.array(cases).T
    expected = [naive_fluency.log_cdf(k, n, Fraction(p, 100)) for k, n, p in cases]
    np.testing.assert_allclose(log_cdf(seen, trials, percents / 100), expected, atol=1e-9)


def test_a_phrase_has_its_commonest_tags():
    chance = random.Random(1)
    rows = [chance.choices(range(RESERVED, RESERVED + 5), k=8) for _ in range(25)] + [[9]]
    tags = [chance.choices([RESERVED, RESERVED + 1], k=len(row)) for row in rows[:-1]] + [[7]]
    tagged, seen = TaggedText.of(*map(Ragged.from_rows, (rows, tags)), 10, 3), defaultdict(Counter)
    for row, row_tags in zip(rows, tags, strict=True):
        for span in naive.spans(len(row), 3):
            seen[tuple(row[span.start : span.stop])][tuple(row_tags[span.start : span.stop])] += 1
    for phrase, votes in seen.items():
        found = tuple(tagged.tags_of(Ragged.from_rows([phrase])))
        everyone_votes = len(phrase) == 1 or votes.total() <= VOTERS
        assert votes[found] == max(votes.values()) if everyone_votes else votes[found]
    assert tagged.tags_of(Ragged.from_rows([[UNKNOWN], [9, 9], []])).tolist() == [7, 7, 7]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"system": "hiero", "fluency": {"features": "words"}}, "does not fit system=hiero"),
        ({"fluency": {"features": ["words", "tag"]}}, "fluency.features=tag is not known"),
        ({"fluency": {"features": "tags"}}, "data.target_treebank"),
        ({"fluency": {"normalise": "fluency"}}, "no feature to work on"),
    ],
)
def test_settings_that_cannot_work_are_refused(train, tmp_path, settings, message):
    with pytest.raises(HpbgpuError, match=message):
        train(tmp_path / "model", **{"system": "phrase"} | settings)


def test_damaged_tables_are_refused(tmp_path):
    fluent_world(tmp_path, 2)
    model, _ = load_model(tmp_path / "model")
    damage = {
        "fluency_words": ["ids", "unigrams"],
        "fluency_tags": ["tagged.tags", "tagged.usual", "tagged.array.text", "ngrams.backoff"],
        "fluency_counts": ["table.values", "table.counts", "table.walk.contexts"],
    }
    for name, key in [(name, key) for name, keys in damage.items() for key in keys]:
        part = model.parts[name]
        broken = Part(part.arrays | {key: part.arrays[key][:5]}, part.meta)
        with pytest.raises(DamageError):
            build_system(replace(model, parts=model.parts | {name: broken}), check=True)
