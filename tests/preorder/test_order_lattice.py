import math
import random
from collections import defaultdict
from dataclasses import asdict, replace
from itertools import combinations, permutations, product

import numpy as np
import pytest

from examples.synthetic_corpus import sentence_pair
from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.parser import chart
from hpbgpu.parser.conllu import parse_conllu
from hpbgpu.parser.segmentations import Segmentations
from hpbgpu.parser.trees import LABEL, TAG, Trees
from hpbgpu.preorder.order.learning import PAIRS, OrderModel, learn_orders
from hpbgpu.preorder.order.orderer import Orderer
from hpbgpu.settings.preorder import OrderSettings
from hpbgpu.text.vocabulary import Vocabulary
from tests.support.treebanks import all_trees, analysis, conllu, is_projective

EXACT = OrderSettings(orders=120, threshold=0.0, max_nodes=2000)


def tree_of(rows):
    return next(parse_conllu(conllu(rows).split("\n"), "test")).tree


def learnt(pairs, trees, settings):
    """From (source, target, links) lines, of which the first have trees."""
    sides = [Vocabulary().encode([pair[n].split() for pair in pairs], grow=True) for n in (0, 1)]
    links = [[tuple(map(int, link.split("-"))) for link in pair[2].split()] for pair in pairs]
    values = np.array([link for row in links for link in row], np.int32).reshape(-1, 2)
    bitext = Bitext(*sides, Ragged.from_lengths(values, list(map(len, links))))
    model = learn_orders(Trees.concatenate(trees), bitext, np.arange(len(trees)), settings)
    return Part.of(asdict(settings), model=model)


def factored(seed, settings=EXACT, spread=1.0):
    """An orderer with no examples and random odds."""
    swaps = np.random.default_rng(seed).normal(0, spread, PAIRS).astype(np.float32)
    none = Ragged.from_lengths(np.zeros(0, np.uint8), [])
    model = OrderModel(np.zeros(0, np.int64), np.zeros(0, np.float32), none, swaps)
    return Orderer({"order": Part.of(asdict(settings), model=model)}), swaps


def covered_sets(lattice, size):
    """Each node's words. Asserts that all ways to a node read the same ones, each once."""
    sets = {0: frozenset()}
    assert np.all(np.diff(lattice.starts) >= 0) and np.all(lattice.ends > lattice.starts)
    for start, end, word in zip(lattice.starts, lattice.ends, lattice.positions, strict=True):
        assert word not in sets[start]
        assert sets.setdefault(end, sets[start] | {word}) == sets[start] | {word}
    assert set(lattice.starts.tolist()) == set(range(lattice.nodes - 1))
    assert sets[lattice.nodes - 1] == set(range(size)) and len(set(sets.values())) == len(sets)
    return sets


def arcs_of(lattice, size):
    sets, probs = covered_sets(lattice, size), np.exp(lattice.scores[:, 0])
    columns = zip(lattice.starts, lattice.positions, probs, strict=True)
    return {(sets[start], word): prob for start, word, prob in columns}


def paths(lattice):
    """order: probability"""
    ways = defaultdict(dict, {0: {(): 1.0}})
    for start, end, word, score in zip(
        lattice.starts, lattice.ends, lattice.positions.tolist(), lattice.scores[:, 0], strict=True
    ):
        ways[end] |= {(*order, word): p * math.exp(score) for order, p in ways[start].items()}
    return ways[lattice.nodes - 1]


def derivations(rows, cell, swaps):
    """Every way to order a cell's words, with its probability."""
    for row in np.flatnonzero(rows.cells == cell):
        parts = rows.parts.row(row).tolist()
        head = [part[5] for part in parts].index(LABEL["root"])
        odds = {
            order: math.exp(
                sum(
                    swaps[parts[head][4], (a > head) + (b > head), parts[a][5], parts[b][5]]
                    for b, a in combinations(order, 2)
                    if a < b
                )
            )
            for order in permutations(range(len(parts)))
        }
        inner = [
            [((word,), 1.0)] if below < 0 else list(derivations(rows, below, swaps))
            for _, _, word, below, _, _ in parts
        ]
        for order, weight in odds.items():
            share = math.exp(rows.log_probs[row]) * weight / sum(odds.values())
            for chosen in product(*(inner[part] for part in order)):
                yield sum((w for w, _ in chosen), ()), share * math.prod(p for _, p in chosen)


def expected_arcs(ways, size):
    flows, totals = defaultdict(float), defaultdict(float)
    mixed = [(order, (1 - EXACT.original) * prob) for order, prob in ways]
    for order, prob in [*mixed, (range(size), EXACT.original)]:
        for place, word in enumerate(order):
            flows[frozenset(order[:place]), word] += prob
            totals[frozenset(order[:place])] += prob
    return {arc: flow / totals[arc[0]] for arc, flow in flows.items()}


def random_tree(heads, chance):
    labels = [0 if head < 0 else LABEL[chance.choice(["obj", "amod", "det"])] for head in heads]
    return Trees.single([TAG[chance.choice(["NOUN", "ADJ"])] for _ in heads], heads, labels)


def test_a_tree_s_lattice_has_the_arcs_and_weights_of_all_its_orders():
    chance, (orderer, swaps) = random.Random(0), factored(0)
    for heads in [(2, 2, -1, 2, 2), *chance.sample(list(filter(is_projective, all_trees(5))), 15)]:
        tree = random_tree(heads, chance)
        (lattice,) = orderer.lattices([list("abcde")], tree)
        wanted = expected_arcs(derivations(Segmentations.of(tree), heads.index(-1), swaps), 5)
        assert arcs_of(lattice, 5) == pytest.approx(wanted, rel=1e-4)
        assert sum(paths(lattice).values()) == pytest.approx(1, rel=1e-4)
        assert lattice.contiguous and lattice.words == ["abcde"[at] for at in lattice.positions]


@pytest.mark.parametrize("seed", range(4))
def test_several_segmentations_add_their_weights(seed):
    found = chart.parse(np.random.default_rng(seed).normal(size=(5, 6)), 3, 3)
    words = found.parts[:, 2]
    roles = np.where(words == np.repeat(found.heads, np.diff(found.offsets)), 0, 1 + words % 3)
    parts = np.column_stack([found.parts, np.zeros_like(words), roles]).astype(np.int32)
    log_probs = found.scores - np.log(np.bincount(found.cells, np.exp(found.scores)))[found.cells]
    rows = Segmentations(found.cells.astype(np.int32), log_probs, Ragged(parts, found.offsets))
    orderer, swaps = factored(seed)
    wanted = expected_arcs(derivations(rows, 0, swaps), 5)
    assert arcs_of(orderer.lattice(list("abcde"), rows), 5) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("size", [0, 1, 2, 30, 120, 450])
@pytest.mark.parametrize("cap", [2, 40, 400, 2000])
def test_the_cap_is_reached_by_pruning_and_the_original_order_stays(size, cap):
    chance, orderer = (
        random.Random(size),
        factored(1, replace(EXACT, orders=6, max_nodes=cap), 0.3)[0],
    )
    heads = [chance.randrange(max(word - 9, 0), word) if word else -1 for word in range(size)]
    (lattice,) = orderer.lattices([["w"] * size], random_tree(heads, chance))
    arcs = arcs_of(lattice, size)
    assert lattice.nodes <= max(cap, size + 1) and len(arcs) <= max(10 * cap, size)
    assert all((frozenset(range(word)), word) in arcs for word in range(size))
    assert lattice.scores.shape == (len(arcs), 1) and np.all(np.isfinite(lattice.scores))
    if size > 1 and cap >= 2 * size:
        assert len(arcs) > size


def test_examples_count_by_their_lexical_probability():
    # P(a | x) = P(b | y) = P(d | w) = 1, and P(c | z) = 1/4: the swap weighs sqrt(1/4).
    pairs = [("a b", "x y", "0-0 1-1"), ("c d", "w z", "0-1 1-0"), *[("e", "z", "0-0")] * 3]
    two = tree_of([("a", "ADJ", 2, "amod"), ("b", "NOUN", 0, "root")])
    part = learnt(pairs, [two, two], replace(EXACT, smoothing=0.0, original=1e-9))
    (lattice,) = Orderer({"order": part}).lattices([["new", "words"]], two)
    assert paths(lattice) == pytest.approx({(0, 1): 2 / 3, (1, 0): 1 / 3}, rel=1e-4)


@pytest.fixture(scope="module")
def german():
    chance = random.Random(7)
    pairs = [sentence_pair(chance) for _ in range(300)]
    trees = [tree_of(analysis(pair[0])) for pair in pairs]
    return lambda **settings: learnt(pairs, trees, OrderSettings(**settings))


def orders_of(part, line, rows=None):
    (lattice,) = Orderer({"order": part}).lattices([line.split()], tree_of(rows or analysis(line)))
    ranked = sorted(paths(lattice).items(), key=lambda path: -path[1])
    return [" ".join(line.split()[word] for word in order) for order, _ in ranked]


@pytest.mark.parametrize("configuration", ["tags", "labels"])
def test_the_sentence_bracket_is_undone(german, configuration):
    part = german(configuration=configuration)
    assert orders_of(part, "der mann hat heute das buch gekauft .")[0] == (
        "der mann hat gekauft das buch heute ."
    )
    assert orders_of(part, "er hofft , dass die frau den hut finden kann .")[0] == (
        "er hofft , dass die frau kann finden den hut ."
    )


def test_an_unseen_configuration_falls_back_on_the_factored_model(german):
    part = german(smoothing=0.0)
    part.arrays["model.configurations"] += 1  # now no example matches
    best = orders_of(part, "der mann hat heute das buch im garten gekauft .")[0]
    assert best == "der mann hat gekauft das buch im garten heute ."


@pytest.mark.parametrize("together", [True, False])
def test_a_verb_complex_moves_as_one(together):
    rows = [("er", "PRON", 5, "nsubj"), ("hat", "AUX", 5, "aux"), ("es", "PRON", 5, "obj")]
    rows += [("nicht", "PART", 5, "advmod"), ("gesehen", "VERB", 0, "root")]
    orderer = factored(0, replace(EXACT, verb_complexes=together), spread=0.0)[0]
    (lattice,) = orderer.lattices([[row[0] for row in rows]], tree_of(rows))
    orders = list(permutations(range(5)))
    if together:
        orders = [order for order in orders if np.ptp([order.index(at) for at in (1, 3, 4)]) == 2]
    wanted = expected_arcs([(order, 1 / len(orders)) for order in orders], 5)
    assert arcs_of(lattice, 5) == pytest.approx(wanted, rel=1e-4)


def test_text_with_no_usable_example_still_gives_a_model():
    tree = tree_of([("a", "NOUN", 0, "root")])
    part = learnt([("a", "x", "0-0")], [tree], OrderSettings())
    assert "der mann sieht ." in orders_of(part, "der mann sieht .")


def test_without_a_parser_it_asks_for_trees(german):
    with pytest.raises(HpbgpuError, match="input_format=conllu"):
        Orderer({"order": german()}).lattices([["a"]])


def test_a_damaged_order_model_is_refused(german):
    part = german()
    damaged = [part.arrays | {name: array[:-1]} for name, array in part.arrays.items()]
    damaged.append(part.arrays | {"model.orders.values": part.arrays["model.orders.values"] // 2})
    parts = [Part(arrays, part.meta) for arrays in [{}, *damaged]]
    for broken in [*parts, Part(part.arrays, part.meta | {"orders": 0})]:
        with pytest.raises(DamageError):
            Orderer({"order": broken})
