"""`preorder=btg`: its chart against enumeration, its learning, and the commands."""

import json
import math
import random
import re
import shutil
import subprocess
import sys
from collections import Counter
from itertools import combinations

import numpy as np
import pytest

import hpbgpu
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.preorder.btg import chart
from hpbgpu.preorder.btg.chart import LEFT, NODE, RIGHT, SWAP
from hpbgpu.preorder.btg.features import Features, score_spans, usual_templates
from hpbgpu.preorder.btg.learning import Examples, learn_scorer
from hpbgpu.preorder.btg.reorderer import BtgReorderer, btg_part, cut
from hpbgpu.preorder.btg.words import ATTRIBUTES, Words, learn_words
from hpbgpu.preorder.link_order import UNLINKED, fuzzy_score
from hpbgpu.search.protocols import Segment
from hpbgpu.settings.preorder import BtgSettings
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.translation.assembly import load_model
from tests.preorder.test_preorder import ENGLISH, GERMAN, LINKS, MONOTONE, ORDER, REORDERED, TREE
from tests.support.readers import save_unchecked


def trees(start, end):
    """Each tree over a span: its order, and its nodes' cells in a table."""
    if end - start == 1:
        yield [start], []
    for split in range(start + 1, end):
        for left, left_cells in trees(start, split):
            for right, right_cells in trees(split, end):
                for inverted in (0, 1):
                    cells = [(start, end, NODE + inverted), (start, split, LEFT + inverted)]
                    cells += [(split, end, RIGHT + inverted), *left_cells, *right_cells]
                    yield (right + left if inverted else left + right), cells


def every_tree(words):
    """With a cell for each pair of words that it swaps."""
    return [
        (order, cells + [(b, a + 1, SWAP) for a, b in combinations(order, 2) if a > b])
        for order, cells in trees(0, words)
    ]


def enumerated(words, score):
    """ln of the sum over all trees, and each cell's probability."""
    listed = [(cells, math.exp(score(order, cells))) for order, cells in every_tree(words)]
    total, counts = sum(weight for _, weight in listed), chart.empty_table(words)
    for cells, weight in listed:
        for cell in cells:
            counts[cell] += weight / total
    return math.log(total), counts


@pytest.mark.parametrize(("words", "spread"), [(1, 1), (2, 1), (3, 3), (4, 1), (5, 8), (6, 0.5)])
def test_the_chart_equals_enumeration(words, spread):
    scores = np.random.default_rng(words).normal(0, spread, chart.empty_table(words).shape)
    folded, scratch, found = scores.copy(), chart.Chart.up_to(words), chart.empty_table(words)
    order = np.empty(words, np.int32)
    chart.fold_swaps(folded, words, scratch)

    chart.best_tree(folded, words, scratch, order)
    best = max(every_tree(words), key=lambda tree: sum(scores[cell] for cell in tree[1]))
    assert order.tolist() == best[0]
    inverted = {(start, end) for start, end, column in best[1] if column == NODE + 1}
    assert {(start, end) for start, _, end in chart.inverted_nodes(scratch, words)} == inverted

    log_total, counts = enumerated(words, lambda _, cells: sum(scores[cell] for cell in cells))
    assert chart.expectations(folded, words, scratch, found) == pytest.approx(log_total, abs=1e-5)
    assert found == pytest.approx(counts, abs=1e-4)

    counts[:, :, SWAP] = 2 * counts[:, :, SWAP] - 1
    gains = [(order, sum(counts[cell] for cell in cells)) for order, cells in every_tree(words)]
    chart.safest_tree(folded, words, scratch, found, order)
    assert order.tolist() == max(gains, key=lambda tree: tree[1])[0]


def test_equal_scores_leave_a_sentence_as_it_is():
    order = np.empty(9, np.int32)
    chart.best_tree(chart.empty_table(9), 9, chart.Chart.up_to(9), order)
    assert order.tolist() == list(range(9))


def test_a_step_of_learning_follows_the_enumerated_gradient():
    """With one template, of the first and last word, each span has a row to itself."""
    ranks, settings = np.array([3.0, UNLINKED, 0.0, 3.0, 1.5]), BtgSettings(epochs=1)
    tokens = np.repeat(np.arange(5, dtype=np.int32)[:, None], ATTRIBUTES, 1)
    templates = usual_templates()
    templates = type(templates)(templates.edges[6:7], templates.insides[6:7])
    scorer = learn_scorer(templates, Examples(np.array([0, 5]), tokens, ranks), settings)
    scores = chart.empty_table(5)
    score_spans(scorer, tokens, Features.up_to(5, templates), scores)

    def cost(order):
        linked = [ranks[word] for word in order if ranks[word] != UNLINKED]
        return sum(first > second for first, second in combinations(linked, 2))

    gradient = enumerated(5, lambda order, _: -settings.sharpness * cost(order))[1]
    gradient -= enumerated(5, lambda order, _: settings.margin * cost(order))[1]
    for start, end in combinations(range(6), 2):
        shares = np.where(np.arange(8) == SWAP, 1 / max(end - start - 1, 1), 1)
        span = gradient[start, end] * shares
        step = settings.learning_rate * span / math.sqrt(1 + span @ span)
        assert scores[start, end] == pytest.approx(step * shares, abs=1e-5)


def clause(chance, stems):
    """Subject, verb, object and adpositional phrases; and its order with every head last."""

    def noun():
        adjectives = [f"{chance.choice(stems)}ig" for _ in range(chance.randrange(3))]
        return ["the", *adjectives, f"{chance.choice(stems)}on"]

    subject, verb, thing = noun(), f"{chance.choice(stems)}ed", noun()
    phrases = [(chance.choice(["in", "at"]), noun()) for _ in range(chance.randrange(3))]
    source = [*subject, verb, *thing, *(word for a, b in phrases for word in (a, *b)), "."]
    place, moved = len(subject) + 1 + len(thing), []
    for _, words in phrases:
        moved, place = [*range(place + 1, place + 1 + len(words)), place, *moved], place + 1
        place += len(words)
    order = [*range(len(subject)), *moved, *range(len(subject) + 1, len(subject) + 1 + len(thing))]
    return source, [*order, len(subject), place]


@pytest.fixture(scope="module")
def head_final():
    """Learnt from links of which a tenth are missing and a twentieth are wrong."""
    chance = random.Random(0)
    stems = ["".join(chance.choices("bcdfgklm", k=4)) for _ in range(300)]
    clauses, vocabulary = [clause(chance, stems) for _ in range(600)], Vocabulary()
    text = vocabulary.encode([source for source, _ in clauses], grow=True)
    ranks = np.concatenate([np.argsort(order) for _, order in clauses]).astype(float)
    for token in range(len(ranks)):
        ranks[token] = chance.choices([ranks[token], UNLINKED, chance.randrange(9)], [17, 2, 1])[0]
    words = learn_words(text, vocabulary)
    examples = Examples(text.offsets, Words(words).attributes(vocabulary.words)[text.values], ranks)
    return BtgReorderer(btg_part(words, learn_scorer(usual_templates(), examples, BtgSettings())))


def test_it_learns_a_head_final_order_for_words_that_it_never_saw(head_final):
    chance = random.Random(1)
    clauses = [clause(chance, ["pqr", "stuv", "wxz"]) for _ in range(100)]
    found = head_final.orders([Segment(source) for source, _ in clauses])
    assert sum(found.row(n).tolist() == order for n, (_, order) in enumerate(clauses)) >= 90


def test_any_line_gets_a_permutation_whatever_its_batch(head_final):
    chance = random.Random(2)
    words = ["the", "in", ".", "xed", "猫", "A1", "Über", "\ud800", "<s>", "￭"]
    segments = [Segment(chance.choices(words, k=size)) for size in (0, 1, 2, 37, 0, 201, 5)]
    together = head_final.orders(segments)
    for number, segment in enumerate(segments):
        order = together.row(number).tolist()
        assert order == head_final.orders([segment]).values.tolist()
        assert sorted(order) == list(range(len(segment)))
        swapped = {(b, a) for a, b in combinations(order, 2) if a > b}
        assert swapped == {
            (a, b)
            for start, split, end in head_final.swaps(segment)
            for a in range(start, split)
            for b in range(split, end)
        }


def test_long_sentences_are_cut_evenly():
    assert cut(np.array([0, 0, 4, 4, 13, 14]), 4).tolist() == [0, 4, 7, 10, 13, 14]


@pytest.mark.parametrize(
    ("rows", "score"),
    [
        ([[0, 1, 1, 5]], 1),
        ([[4, 6, UNLINKED, 0, 2]], 2 / 3),
        ([[2, 1, 0], [7], [], [0, 1]], 1 / 2),
        ([[3, UNLINKED], []], None),
    ],
)
def test_the_fuzzy_score_counts_the_breaks(rows, score):
    ranks = Ragged.from_lengths(np.concatenate(rows).astype(float), list(map(len, rows)))
    assert fuzzy_score(ranks) == pytest.approx(score)


@pytest.fixture(scope="module")
def btg(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("btg"), preorder="btg", threads=1, **MONOTONE)


@pytest.fixture
def given(command, tmp_path):
    def run(text, *arguments):
        (tmp_path / "in").write_text(text, "utf-8")
        return command(*arguments, f"input={tmp_path}/in", "threads=1")

    return run


@pytest.mark.parametrize(
    "settings",
    [
        MONOTONE,
        {"reordering": "none", "grammar": {"max_span": 3}},
        {"system": "block"},
        MONOTONE | {"btg": {"relink": True, "realign": True}, "align": {"method": "fast_align"}},
    ],
)
def test_the_verb_moves_with_no_treebank(train, tmp_path, settings):
    model = train(tmp_path, preorder="btg", **settings)
    translator = hpbgpu.Translator.load(model, threads=1)
    assert translator.translate(["", GERMAN]) == ["", ENGLISH]
    ((best, *_),) = translator.nbest([GERMAN], 3, links="words")
    assert (best.source, best.links) == (tuple(GERMAN.split()), LINKS)
    record = json.loads((model / "manifest.json").read_text())["record"]["preorder"]
    assert record["tau_after"] > record["tau_before"] + 0.05
    truth = "relinked_" if "btg" in settings else ""
    assert record[f"{truth}fuzzy_after"] > record[f"{truth}fuzzy_before"]
    stages = json.loads((model / "manifest.json").read_text())["record"]["stages"]
    assert ("realigned" in stages) == ("btg" in settings)  # given links stay, unless asked


def test_threads_change_nothing(btg, train, tmp_path):
    other = train(tmp_path / "m", preorder="btg", threads=2, cache=tmp_path / "c", **MONOTONE)
    first, second = (load_model(model)[0].parts for model in (btg, other))
    assert all(first[name].digest() == second[name].digest() for name in ("preorder", "grammar"))


def test_the_commands_show_the_order(btg, given, tmp_path):
    model, long = f"model={btg}", " ".join([GERMAN] * 30)
    assert given(f"{GERMAN}\n\n", "reorder", model)[:2] == (0, f"{REORDERED}\n\n")
    assert given(TREE, "reorder", model, "input_format=conllu")[1] == f"{REORDERED}\n"
    order = given(long, "reorder", model, "output_format=permutation")[1].split()
    assert order == [str(7 * n + int(at)) for n in range(30) for at in ORDER.split()]
    lattice = given(GERMAN, "reorder", model, "output_format=plf")[1]
    assert given(lattice, "decode", model, "input_format=plf")[1] == f"{ENGLISH}\n"

    page = given(GERMAN, "explain", model)[1]
    assert re.findall(r'class="reordered"[^>]*>([^<]*)', page) == REORDERED.split()
    assert page.count('class="swap"') >= 1 and 'class="dependency"' not in page
    assert given(GERMAN, "export", model, f"output={tmp_path}/out")[0] == 0
    assert (tmp_path / "out" / "input.txt").read_text("utf-8") == f"{REORDERED}\n"


def test_mistakes_are_explained(btg, given, train, tmp_path):
    for argument, advice in [
        ("output_format=rules", "preorder=btg has no rules"),
        ("treebank=de.conllu", "uses no parser"),
        ("rules=english-hindi", "needs a parser"),
    ]:
        status, _, errors = given(GERMAN, "reorder", f"model={btg}", argument)
        assert status == 1 and advice in errors
    with pytest.raises(HpbgpuError, match="moves words"):
        train(tmp_path / "m", preorder="btg", text="chars")
    with pytest.raises(HpbgpuError, match="Use auto, true or false"):
        train(tmp_path / "m", preorder="btg", btg={"realign": "again"})


def test_the_default_preset_on_raw_text_splits_words_and_needs_no_pytorch(train, given, tmp_path):
    settings = {"preset": "default", "text": "raw", "joint": {"epochs": 1, "hidden": 8}}
    settings |= {"align": {"method": "fast_align"}, "grammar": {"max_span": 3}}
    model = train(tmp_path / "m", {"alignment": None}, preorder="btg", **settings)
    record = load_model(model)[0].record
    assert {"stems", "split", "joint", "mbr"} <= set(record["settings"]["extras"])
    assert "realigned" in record["stages"]
    line = "der mann hat den mannmann gekauft."
    pieces = given(line, "reorder", f"model={model}", "output_format=plf")[1]
    assert Counter(re.findall(r"'(\w+)'", pieces))["mann"] == 3
    assert given(line, "reorder", f"model={model}")[1] == "der mann hat gekauft den mannmann .\n"
    ((best,),) = hpbgpu.Translator.load(model, threads=1).nbest([line], 1, links="words")
    assert {(5, 3), (4, 5)} <= set(best.links)
    script = (
        f"import sys, hpbgpu; hpbgpu.Translator.load({str(model)!r}, device='cpu')"
        f".translate([{line!r}]); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_corpus_with_nothing_to_learn_moves_nothing(train, given, tmp_path):
    for ending, text in {"de": "hut\nmann\n", "en": "hat\nman\n", "align": "0-0\n0-0\n"}.items():
        (tmp_path / f"c.{ending}").write_text(text)
    data = {"train": tmp_path / "c", "alignment": tmp_path / "c.align"}
    model = train(tmp_path / "m", data, preorder="btg", **MONOTONE)
    assert given(GERMAN, "reorder", f"model={model}")[1] == f"{GERMAN}\n"


@pytest.mark.parametrize(
    ("array", "damage"),
    [
        ("weights", lambda weights: weights[:0]),
        ("weights", lambda weights: weights + np.float16("nan")),
        ("templates.edges", lambda edges: edges + 5),
        ("templates.insides", lambda insides: insides[1:]),
        ("words.attributes", lambda attributes: attributes[1:]),
    ],
)
def test_stored_arrays_are_checked(btg, tmp_path, array, damage):
    model = load_model(shutil.copytree(btg, tmp_path / "m"))[0]
    part = model.parts["preorder"]
    arrays = part.arrays | {array: damage(part.arrays[array])}
    model.parts["preorder"] = type(part)(arrays, part.meta)
    save_unchecked(model, tmp_path / "m")
    with pytest.raises(HpbgpuError, match="damaged"):
        hpbgpu.Translator.load(tmp_path / "m")
