"""The joint model: its examples, its training, and both decoders against enumeration."""

import math
from functools import cache

import numpy as np
import pytest
import torch

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.core.halves import as_floats
from hpbgpu.features.joint.affiliation import affiliations, windows
from hpbgpu.features.joint.training import JointTrainer, contexts
from hpbgpu.neural.fitting import repeatable
from hpbgpu.settings.features import JointSettings
from hpbgpu.text.vocabulary import BEGIN, END
from tests.oracles import naive, naive_extras
from tests.support import generated, generated_phrases, readers
from tests.support.gpu import stand_in
from tests.support.readers import bitext_of

TINY = {"epochs": 1, "learning_rate": 0.05, "embedding": 4, "hidden": 8, "classes": 3}
TINY["window"] = naive_extras.REACH


def logit(layers, word, history, window):
    """The whole network for one word, in NumPy. `history` has the last word first."""
    vectors, histories, output = map(
        as_floats, (layers.source_vectors, layers.history, layers.output)
    )
    source = vectors[layers.source_row[window]].ravel()
    hidden = layers.source_weights @ source + layers.bias
    hidden += histories[layers.target_row[history], [0, 1]].sum(0, dtype=np.float32)
    row = layers.target_row[word]
    return float(output[row] @ hidden.clip(0) + layers.output_bias[row])


def oracle(world, feature):
    @cache
    def log_prob(word, history, window):
        target = readers.word_ids(world.system.target, [word, *history[::-1]])
        source = readers.word_ids(world.system.source, window)
        return logit(feature.layers, target[0], target[1:], source)

    return naive_extras.joint(log_prob)


@pytest.fixture(scope="module")
def systems(tmp_path_factory):
    @cache
    def make(system):
        folder = tmp_path_factory.mktemp(system)
        # A unigram model leaves the joint model's own state to keep hypotheses apart.
        settings = {"extras": "joint", "joint": TINY, "order": 1}
        if system == "phrase":
            world = generated_phrases.phrase_world(folder, 2, "distance", limit=3, **settings)
        else:
            world = generated.trained_world(folder, 2, **settings)
        world.oracles["Joint"] = oracle(world, world.system.features[-1])
        return world

    return make


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize("system", ["hiero", "phrase"])
def test_search_equals_enumeration(systems, system, backend):
    assert max(map(len, systems(system).enumerated.values())) > 5
    generated.check_against_enumeration(systems(system), backend=backend)


@pytest.mark.parametrize("system", ["hiero", "phrase"])
def test_pruned_search_of_long_sentences_reports_true_values(systems, system):
    world = systems(system)
    sentences = world.sentences(8, longest=14)
    found = [world.decoder(b, pop_limit=30).decode(sentences, 5) for b in ("compiled", "torch")]
    generated.check_derivations(world, sentences, found[0])
    generated.check_same_but_for_ties(
        *(generated.lists_of(world, translations) for translations in found)
    )


@pytest.mark.parametrize("system", ["hiero", "phrase"])
def test_it_runs_on_the_stand_in_and_its_tables_go_there_once(systems, system):
    world, moved = systems(system), []
    with stand_in() as gpu:
        decoder = world.decoder("torch", "cuda")
        for sentences in ([()], [("a", "new", "b"), ()]):
            totals = decoder.decode(sentences, 2).totals
            assert totals == pytest.approx(world.decoder().decode(sentences, 2).totals, abs=1e-3)
            moved.append(gpu.counts["bytes moved"])
    assert moved[0] == moved[1] > 0


def test_in_a_lattice_the_window_follows_the_arcs(systems):
    world, Arc = systems("phrase"), generated_phrases.Arc
    arcs = [Arc(0, 1, "a"), Arc(0, 2, "b"), Arc(1, 2, "c"), Arc(2, 3, "d")]
    batch = world.decoder().search([generated_phrases.lattice_of(arcs)], False).batch
    found = windows(batch.sentences.values, 1, batch.neighbours)
    a, b, c, d = world.system.source.lookup("abcd")
    assert found[1:4].tolist() == [[BEGIN, a, c], [BEGIN, b, d], [a, c, d]]
    assert found[4, 0] in (b, c) and found[4, 2] == END


def test_affiliations_follow_their_three_rules():
    corpus = generated.random_corpus(5, size=200, longest=8)
    bitext, *_ = bitext_of(corpus)
    truth = [naive_extras.affiliation(p.links, j) for p in corpus for j in range(len(p.target))]
    assert affiliations(bitext.links, bitext.target).tolist() == truth
    nothing = Ragged.from_lengths(np.zeros((0, 2), np.int32), [0])
    assert affiliations(nothing, Ragged.from_rows([[4, 5]])).tolist() == [0, 0]


def test_an_example_has_its_window_and_its_history():
    pairs = [("x", "y", "0-0"), ("a b c", "C the A", "2-0 0-2")]
    bitext, source, target = bitext_of([naive.Pair.parse(*pair) for pair in pairs])
    (a, b, c), (C, the) = source.lookup("abc"), target.lookup(["C", "the"])
    window, history = contexts(bitext, 1)
    assert window[1:].tolist() == [[b, c, END], [BEGIN, a, b], [BEGIN, a, b]]
    assert history[1:].tolist() == [[BEGIN, BEGIN], [C, BEGIN], [the, C]]


@pytest.fixture(scope="module")
def trained():
    bitext, *words = bitext_of(generated.random_corpus(3, size=600))
    settings = JointSettings(**TINY | {"epochs": 4, "hidden": 32, "learning_rate": 0.02})
    with repeatable(1):
        trainer = JointTrainer(bitext, tuple(map(len, words)), settings, torch.device("cpu"))
        return bitext, trainer, trainer.fit()


def test_training_learns_the_source_and_normalises_itself(trained):
    bitext, trainer, curve = trained
    assert curve[-1]["held_out"] < math.log(len(generated.TARGET_WORDS)) - 0.3
    layers, every = trainer.network.layers(), np.unique(bitext.target.values)
    examples = zip(*contexts(bitext.take(np.arange(30)), naive_extras.REACH), strict=True)
    sums = [
        sum(math.exp(logit(layers, w, past, window)) for w in every) for window, past in examples
    ]
    assert np.abs(np.log(sums)).mean() < 0.1


def test_the_precomputed_layers_are_the_trained_network(trained):
    _, trainer, _ = trained
    batch, layers = next(trainer.held_out()), trainer.network.layers()
    words = np.argmax(layers.target_row == batch.rivals[0, batch.answers[0], None], axis=1)
    stored = [
        logit(layers, *example) for example in zip(words, batch.history, batch.windows, strict=True)
    ]
    np.testing.assert_allclose(stored, trainer.scores(batch)[0].detach(), atol=1e-4)


def test_layers_that_would_lead_a_kernel_out_of_bounds_are_refused(trained):
    layers = trained[1].network.layers()
    words = len(layers.source_row), len(layers.target_row)
    layers.check(*words)
    for name, array in layers._asdict().items():
        broken = array + 99 if name.endswith("row") else array[..., :-1]
        with pytest.raises(DamageError):
            layers._replace(**{name: broken}).check(*words)
