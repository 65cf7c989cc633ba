"""Chunk rules: their file, their lattices and their learning."""

import random
from collections import Counter

import numpy as np
import pytest

from hpbgpu.align.links import Bitext, sorted_links
from hpbgpu.core.arrays import Ragged, offsets_of
from hpbgpu.core.errors import InputError
from hpbgpu.lm.compiling import compile_table
from hpbgpu.lm.estimate import estimate
from hpbgpu.parser.chunks import KIND, Chunks
from hpbgpu.preorder.chunk.lattices import SILENT, Weighted
from hpbgpu.preorder.chunk.learning import learn_rules, linked_order
from hpbgpu.preorder.chunk.rule_file import Rule, parse_rules
from hpbgpu.preorder.chunk.rules import ChunkRules
from hpbgpu.settings.preorder import ChunkSettings
from hpbgpu.text.lattice_paths import best_arcs, joined
from hpbgpu.text.limits import MOST_LATTICE_NODES
from tests.support.in_memory import score_sentences

NP, VP, VERB = KIND["NP"], KIND["VP"], KIND["VERB"]


def chunks_of(sentences):
    """From lists of (kind, words)."""
    ends = np.array([end for own in sentences for end in np.cumsum([n for _, n in own])], np.int32)
    kinds, sizes = (
        np.array([chunk for own in sentences for chunk in own], np.int32).reshape(-1, 2).T
    )
    return Chunks(offsets_of(list(map(len, sentences))), kinds, ends - sizes, ends)


def weighted(rules, sentences, model=None, symbols=None, arcs=1000):
    symbols = symbols or [[4] * sum(size for _, size in own) for own in sentences]
    text = Ragged.from_rows(symbols)
    found = Weighted(ChunkRules(rules).graph(chunks_of(sentences)), text, model, arcs)
    return found.lattices(list(map(str, text.values))), found.best_orders()


def paths(lattice, node=0):
    """Each path's positions, and its score."""
    if node == lattice.nodes - 1:
        return {(): 0.0}
    leaving = np.flatnonzero(lattice.starts == node)
    assert len(leaving), "a dead end"
    return {
        (int(lattice.positions[arc]), *rest): float(lattice.scores[arc].sum()) + score
        for arc in leaving
        for rest, score in paths(lattice, lattice.ends[arc]).items()
    }


def applications(rules, sentence, at=0):
    """Every order that rules give when no two move the same stretch of chunks."""
    if at == len(sentence):
        return {()}
    kinds, bounds = tuple(kind for kind, _ in sentence), offsets_of([n for _, n in sentence])
    moves = {(at,)}
    for wanted, order in rules:
        moved = [place for place, chunk in enumerate(order) if place != chunk]
        if moved and (start := at - moved[0]) >= 0 and kinds[start:][: len(wanted)] == wanted:
            moves.add(tuple(start + chunk for chunk in order[moved[0] : moved[-1] + 1]))
    return {
        (*(word for chunk in move for word in range(bounds[chunk], bounds[chunk + 1])), *rest)
        for move in moves
        for rest in applications(rules, sentence, at + len(move))
    }


@pytest.fixture(scope="module")
def ngrams():
    chance = random.Random(0)
    text = [chance.choices(range(4, 12), k=chance.randint(1, 9)) for _ in range(60)]
    return compile_table(estimate(Ragged.from_rows(text), 12, 3))


def generated(seed, longest=7):
    chance = random.Random(seed)
    sizes = [chance.randint(2, 4) for _ in range(12)]
    rules = [
        Rule(tuple(chance.choices([NP, VP], k=n)), tuple(chance.sample(range(n), n))) for n in sizes
    ]
    sentences = [
        [(chance.choice([NP, VP]), chance.randint(1, 2)) for _ in range(count)]
        for count in [longest, 0, *(chance.randrange(longest) for _ in range(3))]
    ]
    words = [*range(3, 12), *[SILENT] * (seed % 2) * 5]
    return rules, sentences, [chance.choices(words, k=sum(n for _, n in own)) for own in sentences]


def test_the_surveys_example():
    sentence, original = [(NP, 2), (NP, 4), (VERB, 1)], tuple(range(7))
    orders = {
        "NP NP # 0 1": original,
        "NP NP # 1 0": (2, 3, 4, 5, 0, 1, 6),
        "NP VERB # 1 0": (0, 1, 6, 2, 3, 4, 5),
        "NP NP VERB # 1 2 0": (2, 3, 4, 5, 6, 0, 1),
        "NP NP VERB # 2 0 1": (6, 0, 1, 2, 3, 4, 5),
    }
    for lines in [*([line] for line in orders), orders]:
        (lattice,), _ = weighted(parse_rules(lines, ""), [sentence])
        assert set(paths(lattice)) == {original, *(orders[line] for line in lines)}


@pytest.mark.parametrize("seed", range(12))
def test_a_lattice_holds_every_application_with_its_probability(seed, ngrams):
    rules, sentences, symbols = generated(seed)
    lattices, orders = weighted(rules, sentences, ngrams, symbols)
    for row, (lattice, sentence, own) in enumerate(zip(lattices, sentences, symbols, strict=True)):
        found = paths(lattice)
        assert set(found) == applications(rules, sentence)
        if sentence:
            texts = [[own[place] for place in path if own[place] != SILENT] for path in found]
            truth = score_sentences(ngrams, Ragged.from_rows(texts))
            assert list(found.values()) == pytest.approx(truth, abs=1e-4)
            for best in (orders.row(row), lattice.positions[best_arcs(lattice)]):
                assert found[tuple(best)] == pytest.approx(truth.max(), abs=0.01)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("arcs", [1, 2, 3])
def test_pruning_keeps_the_cap_and_the_best_path_whatever_the_batch(seed, arcs, ngrams):
    rules, sentences, symbols = generated(seed, 9)
    model = ngrams if seed else None
    lattices, orders = weighted(rules, sentences, model, symbols, arcs)
    for row, (lattice, own) in enumerate(zip(lattices, symbols, strict=True)):
        found = paths(lattice)
        assert len(lattice.words) <= arcs * len(own) and tuple(orders.row(row)) in found
        assert set(found) <= applications(rules, sentences[row])
        (alone,), _ = weighted(rules, [sentences[row]], model, [own], arcs)
        assert list(paths(alone).items()) == list(found.items())


def test_a_long_sentence_is_pruned_to_the_limit_and_so_are_joined_pieces(ngrams):
    rules, sentences, symbols = generated(2, 250)
    rules += [Rule((first, second), (1, 0)) for first in (NP, VP) for second in (NP, VP)]
    lattice = weighted(rules, sentences[:1], ngrams, symbols[:1])[0][0]
    assert MOST_LATTICE_NODES - 20 < len(lattice.words) < MOST_LATTICE_NODES
    whole = joined([lattice] * 3)
    assert whole.nodes <= MOST_LATTICE_NODES < 3 * lattice.nodes
    assert sorted(whole.positions[best_arcs(whole)]) == list(range(3 * len(symbols[0])))


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("NP v # 1 0", "'v' is not a chunk or a tag"),
        ("NP VP", "as in NP VP # 1 0"),
        ("NP VP # 2 1", "from 0 to 1 once"),
        ("NP VP # 1 1", "from 0 to 1 once"),
        ("NP " * 13 + "# 0", "the limit is 12"),
        ("swap head, obj", "preorder=tree"),
    ],
)
def test_a_bad_rule_is_refused_with_its_line_and_remedy(line, advice):
    with pytest.raises(InputError, match=r"my\.rules, line 2: ") as caught:
        parse_rules(["np vp # 1 0 # fine", line], "my.rules")
    assert advice in str(caught.value)


def bitext_of(sentences, links):
    sources = [[4] * sum(size for _, size in own) for own in sentences]
    targets = [[4] * (1 + max((target for _, target in own), default=0)) for own in links]
    pairs = np.repeat(np.arange(len(links)), list(map(len, links)))
    linked = sorted_links(pairs, np.array([link for own in links for link in own]), len(links))
    return Bitext(Ragged.from_rows(sources), Ragged.from_rows(targets), linked)


def learnt(sentences, links, **settings):
    settings = ChunkSettings(**{"min_count": 1, "min_share": 0} | settings)
    return learn_rules(chunks_of(sentences), bitext_of(sentences, links), settings)[2:]


def test_rules_come_from_phrases_whose_chunks_do_not_cross():
    sentence = [(VP, 1), (NP, 2)]
    swapped, kept, crossed = [(0, 2), (1, 0), (2, 1)], [(0, 0), (2, 1)], [(0, 1), (1, 0), (2, 2)]
    assert learnt([sentence] * 4, [swapped, swapped, kept, crossed]) == ["VP NP # 1 0  # 2 of 3"]
    assert learnt([sentence], [crossed]) == learnt([sentence], [swapped], min_count=2) == []
    assert learnt([sentence] * 3, [swapped, kept, kept], min_share=0.5) == []
    # The first two chunks are no phrase, as the third links between them.
    assert learnt([[(VP, 1), (NP, 1), (VERB, 1)]], [[(0, 2), (1, 0), (2, 1)]]) == [
        "VP NP VERB # 1 2 0  # 1 of 1"
    ]


def test_a_chunk_with_no_link_follows_the_one_before():
    sentences, links = [[(VP, 1), (VERB, 2), (NP, 1)]] * 2, [[(0, 1), (3, 0)], [(1, 1), (3, 0)]]
    assert learnt(sentences[:1], links[:1]) == ["VP VERB NP # 2 0 1  # 1 of 1"]
    order = linked_order(chunks_of(sentences), bitext_of(sentences, links))
    assert order.values.tolist() == [3, 0, 1, 2, 0, 3, 1, 2]


def test_learnt_rules_reach_the_order_of_their_links():
    chance = random.Random(0)
    sentences = [[(chance.choice([NP, VP]), 1) for _ in range(5)] for _ in range(30)]
    orders = [chance.sample(range(5), 5) for _ in sentences]
    lines = learnt(sentences, [[(word, n) for n, word in enumerate(own)] for own in orders])
    assert max(Counter(lines).values()) == 1
    lattices, _ = weighted(parse_rules(lines, ""), sentences)
    assert all(tuple(own) in paths(each) for own, each in zip(orders, lattices, strict=True))
