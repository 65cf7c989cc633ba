"""`reordering=span`: its labels, its guide and its training. The search tests check its scores."""

from dataclasses import replace

import numpy as np
import pytest

from hpbgpu import Translator
from hpbgpu.reordering.span.layers import IN_ORDER, SWAPPED, UNORDERED, WIDEST
from hpbgpu.reordering.span.training import label_spans
from tests.oracles import naive
from tests.support import generated, model_oracles, readers


def true_labels(pair, span):
    places = [min((j for i, j in pair.links if i == word), default=None) for word in span]
    order = UNORDERED
    if None not in (places[0], places[-1]) and places[0] != places[-1]:
        order = IN_ORDER if places[0] < places[-1] else SWAPPED
    block = any(naive.is_block(pair.links, span, own) for own in naive.spans(len(pair.target)))
    prefix = all(j < n for i, j in pair.links for m, n in pair.links if i <= span.start < m)
    return order, block, places[0] is None, prefix


def test_labels_follow_from_the_links():
    long = naive.Pair(("a",) * (WIDEST + 2), ("x", "y"), frozenset({(0, 1), (WIDEST - 1, 0)}))
    unlinked = naive.Pair(("a", "b"), ("x",), frozenset())
    corpus = [*generated.random_corpus(3, 12), unlinked, long]
    found = label_spans(readers.bitext_of(corpus)[0])
    width = found.sentences.shape[1]
    expected = [
        (number * width + span.start + 1, number * width + span.stop, *true_labels(pair, span))
        for number, pair in enumerate(corpus)
        for span in naive.spans(len(pair.source), WIDEST)
    ]
    assert list(zip(*(column.tolist() for column in found[1:]), strict=True)) == expected
    assert all(len(set(column)) > 1 for column in zip(*expected, strict=True))


def test_the_guide_is_exact(worlds):
    """With no language model, the narrowest beam loses nothing."""
    world = worlds("span")
    weights = world.system.weights.copy()
    for feature, own in world.system.split(weights).items():
        own *= {"LM": 0, "Span": 5}.get(feature.name, 1)
    world = replace(world, system=replace(world.system, weights=weights))
    sentences = world.sentences(25, longest=12)
    narrow, whole = (
        world.decoder(**generated.UNPRUNED | search).decode(sentences, 1)
        for search in ({"beam": 0.0, "cell_limit": 1, "focus": 1.0}, {"cell_limit": 1})
    )
    np.testing.assert_allclose(narrow.totals, whole.totals, atol=1e-3)
    assert np.all(np.abs(whole.values[:, -4:]).max(0) > 0)


def test_it_combines_with_another_guide(tmp_path):
    grammar = {"max_span": 5, "max_rules": 2, "max_symbols": 4}
    world = generated.trained_world(tmp_path, 7, ["maxent", "span"], grammar=grammar)
    generated.check_against_enumeration(world)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_it_learns_word_order(train, tmp_path, device):
    settings = model_oracles.TINY_NETWORKS["span"] | {"epochs": 2, "hidden": 16}
    folder = train(tmp_path / "model", reordering="span", device=device, span=settings)
    first, second = generated.load_model(folder)[0].record["reordering"]["span"]["curve"]
    assert second["training"] < first["training"] and second["held_out_order"] < 0.2
    translator = Translator.load(folder, device="cpu")
    assert translator.translate(["der mann sieht das buch ."]) == ["the man sees the book ."]
