"""What must hold under pruning too, on sentences that are too long to enumerate."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from hpbgpu import Translator
from tests.oracles import naive
from tests.support import generated, model_oracles, readers

NARROW = {"pop_limit": 1, "cell_limit": 1, "table_limit": 1, "beam": 0.0}


@pytest.fixture(params=model_oracles.REORDERINGS)
def world(request, worlds):
    return worlds(request.param)


@pytest.fixture(scope="module")
def lines(corpus):
    return ["", *(corpus / "test.de").read_text("utf-8").splitlines(), "der xyz sieht ihn", ""]


@pytest.mark.parametrize("search", [{}, NARROW], ids=["usual", "narrow"])
def test_k_best_lists_are_distinct_ordered_and_true_to_their_derivations(world, search):
    sentences, decoder = world.sentences(10, longest=25), world.decoder(**search)
    found = decoder.decode(sentences, 8)
    generated.check_derivations(world, sentences, found)
    for number, derivation in zip(
        found.sentences, readers.derivations_of(found, world.rules), strict=True
    ):
        assert [i for tree in derivation for i in tree.span] == [*range(len(sentences[number]))]
        for tree in naive.subtrees(derivation):
            gaps = tuple(child.span for child in tree.children)
            assert gaps in naive.matches(tree.rule.source, sentences[number], tree.span)
            assert len(tree.span) <= world.max_span

    lists, best = (generated.lists_of(world, each) for each in (found, decoder.decode(sentences)))
    assert search or max(map(len, lists)) == 8
    for listed, [(_, best_total)] in zip(lists, best, strict=True):
        texts, totals = zip(*listed, strict=True)
        assert len(set(texts)) == len(texts) and np.all(np.diff(totals) < 1e-4)
        assert totals[0] == pytest.approx(best_total, abs=1e-3)


def test_backends_agree(world):
    sentences = world.sentences(20, longest=15)
    compiled, tensors = (
        generated.lists_of(world, world.decoder(backend).decode(sentences, 5))
        for backend in ("compiled", "torch")
    )
    generated.check_same_but_for_ties(compiled, tensors)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_sentence_does_not_depend_on_its_batch(world, backend):
    sentences, decoder = world.sentences(7, longest=12), world.decoder(backend, pop_limit=10)
    alone = [generated.lists_of(world, decoder.decode([each], 5))[0] for each in sentences]
    together = generated.lists_of(world, decoder.decode(sentences, 5))
    if backend == "compiled" and world.settings["reordering"] in [
        "none",
        *model_oracles.TORCH_FREE,
    ]:
        assert alone == together  # torch's sums, though, round by the batch's shape
    generated.check_same_but_for_ties(alone, together)


def test_scaling_all_weights_changes_no_translation(world):
    """Tuners normalise weights as they like, so the beam must not have a unit of its own."""
    sentences = world.sentences(15, longest=15)
    scaled = replace(world, system=replace(world.system, weights=world.system.weights * 64))
    plain, large = (
        each.decoder(pop_limit=10, beam=3.0).decode(sentences) for each in (world, scaled)
    )
    np.testing.assert_allclose(large.totals / 64, plain.totals, atol=1e-3)


def test_a_wider_search_finds_better_translations(world):
    sentences = world.sentences(15, longest=15)
    wide = {"pop_limit": 3000, "cell_limit": 1000, "beam": 100.0, "focus": 0.0}
    narrow, usual, widest = (
        world.decoder(**search).decode(sentences).totals.mean() for search in (NARROW, {}, wide)
    )
    assert narrow < usual <= widest + 1e-3 and widest - usual < 0.2 * (widest - narrow)


@pytest.mark.parametrize(("threads", "words"), [(1, 1), (2, 30), (4, 0)])
def test_threads_and_batch_size_change_nothing(model, lines, threads, words):
    expected = Translator.load(model, device="cpu", threads=1).nbest(lines, 5)
    translator = Translator.load(
        model, device="cpu", threads=threads, search={"batch_words": words}
    )
    assert translator.nbest(lines, 5) == expected
    assert translator.translate(lines[::-1]) == [
        hypotheses[0].text for hypotheses in expected[::-1]
    ]


def test_threads_may_share_a_translator(model, lines):
    translator = Translator.load(model, device="cpu", threads=2)
    with ThreadPoolExecutor(3) as executor:
        found = list(executor.map(translator.translate, [lines[start:] for start in range(6)]))
    assert found == [translator.translate(lines)[start:] for start in range(6)]
