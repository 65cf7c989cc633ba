"""The parts of the neural search, each against enumeration or a plain loop."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.transfer import Transfer
from hpbgpu.neural.fitting import repeatable
from hpbgpu.rescoring.guided import beam, scoring
from hpbgpu.rescoring.guided.anchors import anchors
from hpbgpu.rescoring.guided.guide import Posteriors, jump_posteriors
from hpbgpu.rescoring.guided.loss import cross_entropy
from hpbgpu.rescoring.guided.muon import orthogonal
from hpbgpu.rescoring.guided.network import Shape, Transformer
from hpbgpu.rescoring.guided.pieces import Pieces
from hpbgpu.rescoring.guided.reading import Encoded, Sources
from hpbgpu.rescoring.guided.spelling import BatchWords
from hpbgpu.search.contract import FIRST_CHILD, SECOND_CHILD
from hpbgpu.search.forest import Forest, tours
from hpbgpu.search.sampling import Sampling, edge_posteriors, sampled_derivations
from hpbgpu.search.translations import Translations
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import BEGIN, END, UNKNOWN, Vocabulary, with_marks
from tests.support.readers import rows_of

CPU = Transfer("cpu")
SOURCES = [[4, 5, 6], [7], [9, 9, 8, 4, 5]]


def test_samples_come_as_often_as_their_derivations_are_likely():
    # Each way to make a node: the node, its children, and the edge's own score.
    best = [(1, 0, 0, -1), (2, 0, 0, -0.5), (3, 1, 2, 0), (4, 3, 0, -0.2)]
    others = [(3, 2, 1, -0.4), (1, 0, 0, -1.3), (4, 1, 2, -0.9), (3, 0, 0, -2), (2, 0, 0, -0.6)]
    ways, scores = [(0, 0, 0, 0), *best, *others], [0.0]
    for _, first, second, own in ways[1:]:
        scores.append(own + scores[first] + scores[second])
    edges = np.zeros((len(ways), 4), np.int32)
    edges[:, [FIRST_CHILD, SECOND_CHILD]] = [way[1:3] for way in ways]
    heads = np.array([way[0] for way in others], np.int32)
    forest = Forest(edges, np.array(scores), heads, np.array([4], np.int32))

    def derivations(node):
        if not node:
            return [()]
        return [
            (edge, *left, *right)
            for edge, (head, first, second, _) in enumerate(ways)
            if head == node
            for left, right in itertools.product(derivations(first), derivations(second))
        ]

    masses = {each: math.exp(2 * sum(ways[edge][3] for edge in each)) for each in derivations(4)}
    chances = {each: mass / sum(masses.values()) for each, mass in masses.items()}
    truth = [sum(p for each, p in chances.items() if edge in each) for edge in range(len(ways))]
    np.testing.assert_allclose(edge_posteriors(forest, 2.0), truth)
    drawn = rows_of(tours(sampled_derivations(forest, Sampling(5000, 2.0), 2), 4))
    counts = Counter(tuple(edge for edge, run in tour if run == 0) for tour in drawn)
    assert counts.keys() == chances.keys()
    assert all(abs(counts[each] / 5000 - p) < 0.02 for each, p in chances.items())


def posterior_sums(samples, text):
    def ngrams(words, order):
        marked = [BEGIN, *words, END]
        return [tuple(marked[end - order : end]) for end in range(max(order, 2), len(marked) + 1)]

    return [
        sum(
            min(uses, np.mean([ngrams(s, order).count(each) for s in samples]))
            for each, uses in Counter(ngrams(text, order)).items()
        )
        for order in range(1, 5)
    ]


def random_texts(count, seed, words=(4, 5, 6)):
    random = np.random.default_rng(seed)
    return [random.choice(words, random.integers(6)).tolist() for _ in range(count)]


def marked(texts):
    return with_marks(Ragged.from_rows(texts))


def test_a_posterior_is_the_share_of_a_sentences_samples_that_have_the_ngram():
    samples, texts, sentences = random_texts(30, 0), random_texts(12, 1), np.arange(12) // 4
    found = Posteriors.of(marked(samples), np.arange(30) // 10).sums(marked(texts), sentences)
    truth = [
        posterior_sums(samples[10 * s :][:10], t) for s, t in zip(sentences, texts, strict=True)
    ]
    np.testing.assert_allclose(found, truth)


def test_a_jumps_posterior_is_the_share_of_samples_that_take_it():
    paths = [[0, 1], [1, 0], [1], []]
    links = Ragged.from_lengths(np.array([[s, 0] for path in paths for s in path]), [2, 2, 1, 0])
    found = jump_posteriors(links, np.array([0, 0, 0, 1]), np.array([2, 0]))
    thirds = [[3, 1, 2, 0], [0, 3, 1, 1], [0, 1, 3, 2], [0, 0, 0, 3]]
    np.testing.assert_allclose(found.row(0).reshape(4, 4) * 3, thirds, rtol=1e-6)
    assert found.row(1).tolist() == [1, 1, 0, 1]


@pytest.fixture(scope="module")
def network():
    with repeatable(0):
        made = Transformer(Shape(12, 16, 1, 2)).eval().requires_grad_(False)
        made.translations.random_(4, 12)
        made.strengths.uniform_()
        made.bias[6:] = -30  # so two pieces are all that a search needs to try
    return made


@pytest.fixture(scope="module")
def sources():
    sizes = [len(source) + 2 for source in SOURCES]
    jumps = np.random.default_rng(0).random(np.square(sizes).sum(), np.float32)
    tokens = Ragged.from_rows([range(size) for size in sizes])
    return Sources(marked(SOURCES), tokens, Ragged.from_lengths(jumps, np.square(sizes)))


def judged_alone(network, sources, sentence, text):
    """ln P and the stray jumps, with no batch, no tree and no cache."""
    memory = network.encode(torch.tensor([[BEGIN, *SOURCES[sentence], END]]))
    states, (*_, attention) = network(memory, torch.tensor([[BEGIN, *text]]))
    log_probs = network.logits(memory, states, attention)[0].log_softmax(1)
    looks = [np.eye(attention.shape[2])[0], *attention[0].numpy()]
    jumps = sources.jumps.row(sentence).reshape(len(looks[0]), -1)
    strays = sum(1 - before @ jumps @ after for before, after in itertools.pairwise(looks))
    return sum(float(log_probs[at, piece]) for at, piece in enumerate([*text, END])), strays


@pytest.mark.parametrize("most", [8, 1000])
def test_a_tree_of_prefixes_scores_as_each_translation_alone(network, sources, monkeypatch, most):
    monkeypatch.setattr(scoring, "_TREE_PIECES", most)
    monkeypatch.setattr(scoring, "_BLOCK_NODES", most)
    texts, sentences = random_texts(21, 2), np.arange(21) // 7
    found = scoring.judge(network, Encoded.of(network, sources, CPU), marked(texts), sentences, CPU)
    starts = np.cumsum([0, *(len(text) + 1 for text in texts[:-1])])
    truth = [judged_alone(network, sources, *each) for each in zip(sentences, texts, strict=True)]
    np.testing.assert_allclose(np.add.reduceat(found[:2], starts, 1).T, truth, atol=1e-4)


def test_a_wide_beam_finds_the_best_translations_in_their_order(network, sources, monkeypatch):
    monkeypatch.setattr(beam, "_HOPELESS", np.inf)
    samples, weights = random_texts(15, 3, (4, 5)), beam.Weights(np.array([1, -2, 3, 4]), 0.7, -2.0)
    limits = beam.Limits(np.array([0, 1, 2]), np.array([3, 1, 3]), np.zeros(3, bool))
    posteriors = Posteriors.of(marked(samples), np.arange(15) // 5)
    texts, rows = beam.Beam(network, 8, weights, CPU).search(
        Encoded.of(network, sources, CPU), posteriors, np.arange(3), limits
    )
    for row in range(3):

        def score(text, row=row):
            log_prob, strays = judged_alone(network, sources, row, text)
            guided = weights.posteriors @ posterior_sums(samples[5 * row :][:5], text)
            return log_prob + guided + weights.piece * len(text) + weights.jump * strays

        lengths = range(limits.shortest[row], limits.longest[row] + 1)
        every = [list(text) for size in lengths for text in itertools.product((4, 5), repeat=size)]
        best = sorted(every, key=score, reverse=True)[:8]
        assert rows_of(texts.take(np.flatnonzero(rows == row)))[: len(best)] == best


def test_muons_steps_are_nearly_orthogonal():
    left, sizes, right = torch.linalg.svd(
        torch.from_numpy(np.random.default_rng(0).random((16, 16)))
    )
    steps = orthogonal((left * sizes.clamp(min=0.5) @ right)[None])[0]
    assert torch.allclose(left.T @ steps @ right.T, torch.eye(16).double(), atol=0.35)


WORDS = ["haus", "häuser", "hausboot", "boot", "boote", "der", "7", "8", "x\u2581y", "\x07"]


@pytest.fixture(scope="module")
def pieces():
    return Pieces.learn(Counter(dict.fromkeys(WORDS, 300)), 15)


def test_pieces_spell_a_word_or_call_it_unknown(pieces):
    spelt = pieces.of_words([*WORDS[:8], "boothaus"])
    dropped = pieces.with_dropout(
        spelt, Ragged.from_rows([range(spelt.rows)]), 1.0, np.random.default_rng(0)
    )
    assert len(dropped.values) > len(spelt.values)
    for cut in (spelt, dropped):
        assert [pieces.words(row) for row in rows_of(cut)] == [
            [w] for w in [*WORDS[:8], "boothaus"]
        ]
    assert rows_of(pieces.of_words([*WORDS[8:], "", "a b", "Ω", "u" * 99])) == [[UNKNOWN]] * 6


def test_garbled_pieces_make_no_translation(pieces):
    words = BatchWords(Vocabulary(WORDS[:3]), ["Ω"], pieces, TextProcessor())
    haus, boothaus = rows_of(pieces.of_words(["haus", "boothaus"]))
    texts = [
        [*boothaus, UNKNOWN, *haus],
        haus,
        [UNKNOWN, UNKNOWN],
        boothaus[1:],
        [UNKNOWN, *boothaus[1:]],
    ]
    omega = words.id_of("Ω")
    unspellable = Ragged.from_rows([[omega], [omega], [omega], [], [omega]])
    written, is_sound = words.of_pieces(Ragged.from_rows(texts), unspellable)
    assert is_sound.tolist() == [True, False, False, False, False]
    assert written.row(0).tolist() == [omega + 1, omega, 4] and words.copies[1] == "boothaus"


def test_an_anchor_is_the_nearest_listed_translation_with_the_same_numbers(pieces, monkeypatch):
    vocabulary = Vocabulary(WORDS)
    words = BatchWords(vocabulary, [], pieces, TextProcessor())
    listed = vocabulary.encode([line.split() for line in ("der haus 7", "haus 8 boot", "der boot")])
    found = Translations(np.array([0, 0, 1]), listed, [], np.zeros(3))
    monkeypatch.setattr(f"{anchors.__module__}._offered", lambda *_: np.arange(8) >= 6)
    cases = {
        (0, "der haus 7"): (0, 0),
        (0, "haus 7 boot"): (0, 2),
        (0, "der haus 8"): (1, 2),
        (0, "der haus"): None,
        (0, "der haus 7 7"): None,
        (0, "der haus " * 3 + "7"): None,  # it stutters
        (1, "haus der boot boote"): (2, 2),
        (1, "der haus boot"): None,  # it breaks a term
        (1, "der boote"): None,
    }
    written = vocabulary.encode([line.split() for _, line in cases])
    rows, edits = anchors(written, np.array([sentence for sentence, _ in cases]), found, words)
    pairs = zip(rows.tolist(), edits.tolist(), strict=True)
    assert [pair if pair[0] >= 0 else None for pair in pairs] == list(cases.values())


def test_a_gpus_large_block_has_one_node_for_each_distinct_prefix():
    texts = np.random.default_rng(0).integers(4, 8, (4000, 8)).tolist()
    sentences = np.arange(len(texts)) // 2
    prefixes = {(row // 2, *text[:end]) for row, text in enumerate(texts) for end in range(1, 9)}
    trees = scoring._trees(Ragged.from_rows([[*text, END] for text in texts]), sentences)
    assert trees.offsets[-1] == len(prefixes)


def test_dropout_lengthens_a_minibatch_by_no_more_than_its_share(pieces):
    spelt, sentences = pieces.of_words(["haus"] * 500), Ragged.from_rows([range(10)] * 50)
    cut = pieces.with_dropout(spelt, sentences, 0.2, np.random.default_rng(0))
    before, after = (np.diff(words.offsets[sentences.offsets]) for words in (spelt, cut))
    assert after.max() == round(1.2 * before.max()) > after.min()


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_the_loss_and_its_gradient_are_pytorchs(smoothing):
    logits = torch.tensor(np.random.default_rng(0).normal(0, 40, (6, 9)), dtype=torch.float32)
    logits, wanted = logits.requires_grad_(), torch.tensor([4, 0, 8, 1, 1, 0])
    ours = 0.3 * cross_entropy(logits.clone(), wanted, smoothing)
    theirs = 0.3 * torch.nn.functional.cross_entropy(
        logits, wanted, ignore_index=0, reduction="sum", label_smoothing=smoothing
    )
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each, logits) for each in (ours, theirs)))
