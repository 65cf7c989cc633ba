"""The stack decoder against the enumeration of all derivations, and under pruning."""

import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hpbgpu.search.word_links import word_links
from tests.oracles import naive_phrases
from tests.oracles.naive_phrases import Arc
from tests.support import generated, generated_phrases
from tests.support.devices import run_batches
from tests.support.generated_phrases import arcs_of, lattice_of, phrase_world, random_lattice
from tests.support.gpu import stand_in

MODELS = ["none", "distance", "msd", "relfreq", "maxent", "neural", "custom"]


@pytest.fixture(scope="module")
def systems(tmp_path_factory):
    return cache(lambda name: phrase_world(tmp_path_factory.mktemp(name), 2, name, order=2))


def check_both_backends(world):
    assert max(map(len, world.enumerated.values())) > 5
    for backend in ("compiled", "torch"):
        generated.check_against_enumeration(world, backend=backend)


@pytest.mark.parametrize("name", MODELS)
def test_each_reordering_model(systems, name):
    check_both_backends(replace(systems(name), limit=3))


@pytest.mark.parametrize("lattices", [False, True], ids=["sentences", "lattices"])
@pytest.mark.parametrize("limit", [0, 1, 2, "none"])
def test_distortion_limits(systems, limit, lattices):
    world = replace(systems("msd"), limit=limit, seed=len(str(limit)) + (limit == 2))
    check_both_backends(world.with_lattices() if lattices else world)


@pytest.mark.parametrize(
    ("orientation", "directions", "order"),
    [("word", "both", 1), ("phrase", "next", 4), ("hierarchical", "previous", 1)],
)
def test_kinds_of_msd(tmp_path, orientation, directions, order):
    # A unigram model leaves the search's own state to keep hypotheses apart.
    settings = {"msd": {"orientation": orientation, "directions": directions}, "order": order}
    world = phrase_world(tmp_path, 7, "msd", **settings)
    check_both_backends(world)
    generated.check_against_enumeration(world.with_lattices())


def test_distortion_is_the_shortest_path(systems):
    """To start with the last word is to jump over one arc, not over the two beside it."""
    world = systems("distance")
    arcs = [Arc(0, 1, "new"), Arc(0, 2, "v"), Arc(1, 2, "rare"), Arc(2, 3, "odd")]
    found = world.decoder(**generated.UNPRUNED).decode([lattice_of(arcs)], 50)
    jumps = dict(
        zip(map(tuple, found.tokens(world.system.target)), -found.values[:, -1], strict=True)
    )
    assert jumps["odd", "new", "rare"] == 1 + 2 and jumps["rare", "odd", "new"] == 1 + 2


def test_arc_scores_count_even_with_no_feature_for_them(systems):
    world = systems("distance")
    arcs = [Arc(0, 1, "one", (-1.0, -0.5)), Arc(0, 1, "other", (-0.5, -0.25))]
    for weight, best in ((2.0, "other"), (-1.0, "one")):
        decoder = world.decoder(lattice_weight=weight)
        found = decoder.decode([lattice_of(arcs)], 2)
        assert found.tokens(world.system.target)[0] == [best]
        assert found.totals[0] - found.totals[1] == pytest.approx(0.75 * abs(weight))
        assert decoder.decode([lattice_of(arcs)]).totals[0] == pytest.approx(found.totals[0])


def long_inputs(world):
    chance, sentences = random.Random(3), world.sentences(12, longest=14)
    return sentences + [random_lattice(chance, words) for words in sentences[1:]]


@pytest.mark.parametrize("limit", [0, 2, 6, "none"])
@pytest.mark.parametrize("pop_limit", [1, 7])
def test_pruned_search_always_finishes_with_a_lawful_derivation(systems, limit, pop_limit):
    world = replace(systems("msd"), limit=limit).with_lattices()
    sources = long_inputs(world)
    found = world.decoder(pop_limit=pop_limit, cell_limit=3, beam=2.0).decode(sources, 3)
    generated.check_derivations(world, sources, found)
    assert set(found.sentences) == set(range(len(sources)))
    for number, derivation in zip(found.sentences, world.derivations(sources, found), strict=True):
        arcs = arcs_of(sources[number])
        path = tuple(sorted(arc for phrase in derivation for arc in phrase.arcs))
        assert path in naive_phrases.paths(arcs, 0, (arcs and max(arc.end for arc in arcs)) or 0)
        assert limit == "none" or naive_phrases.within_limit(arcs, derivation, limit)


@pytest.mark.parametrize("name", ["msd", "maxent", "neural"])
def test_a_result_depends_on_neither_its_batch_nor_the_backend(systems, name):
    world = replace(systems(name), limit=4)
    sources, search = long_inputs(world), {"pop_limit": 30, "cell_limit": 10}
    together = run_batches(world, world.decoder(**search), sources)
    for other in (world.decoder(batch_words=1, **search), world.decoder("torch", **search)):
        generated.check_same_but_for_ties(together, run_batches(world, other, sources))


def test_word_links_follow_the_phrases_and_the_arcs_positions(systems):
    world = systems("distance").with_lattices()
    sources = long_inputs(world)
    found = world.decoder().decode(sources, 3)
    links = word_links(found)
    for row, derivation in enumerate(world.derivations(sources, found)):
        expected, written = set(), 0
        for phrase in derivation:
            expected |= {(phrase.arcs[i].position, written + j) for i, j in phrase.rule.links}
            written += len(phrase.words)
        assert set(map(tuple, links.row(row).tolist())) == expected


def test_a_lattice_that_spells_one_phrase_in_millions_of_ways(systems):
    world = systems("none")
    rule = max(world.rules, key=lambda rule: len(rule.source))
    assert len(rule.source) == generated_phrases.LONGEST
    arcs = [arc for arc in naive_phrases.arcs_of(rule.source) for _ in range(200)]
    found = world.decoder().decode([lattice_of(arcs)], 1)
    assert len(found.trace.batch.paths.starts) < 40_000
    assert found.totals[0] > -1000


@pytest.mark.parametrize("name", MODELS)
def test_the_stand_in_gives_the_cpus_totals_with_one_download_a_word(systems, name):
    world, sentences = systems(name), [("a", "new", "b"), ()]
    with stand_in() as gpu:
        found = world.decoder("torch", "cuda").decode(sentences)
    assert found.totals == pytest.approx(world.decoder().decode(sentences).totals, abs=1e-3)
    guided = name not in ("none", "distance", "msd", "relfreq", "maxent")
    assert gpu.counts["downloads"] == 3 + 2 + guided  # the marks take a step each


@pytest.mark.cuda
@pytest.mark.parametrize("name", MODELS)
def test_unpruned_search_on_a_gpu_equals_enumeration(systems, name):
    generated.check_against_enumeration(systems(name), backend="torch", device="cuda")


def test_hierarchical_orientation_sees_past_a_swapped_pair():
    """The oracle itself, on the order 1 0 2: phrase 2 follows the block of the other two."""
    arcs = naive_phrases.arcs_of("abc")
    derivation = [naive_phrases.Phrase(None, (arcs[n],)) for n in (1, 0, 2)]
    labels = [np.array(list(naive_phrases.orientations(derivation, h)))[:, 0] for h in (0, 1)]
    assert ["".join(row) for row in labels] == ["DSD", "DSM"]
