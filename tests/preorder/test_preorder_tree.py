"""Tree rules: their file, their application and their learning."""

import itertools
import random

import numpy as np
import pytest

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged, offsets_of
from hpbgpu.core.errors import InputError
from hpbgpu.parser.trees import LABEL, TAG, Trees
from hpbgpu.preorder.link_order import kendall_tau, reordered
from hpbgpu.preorder.relinking import relinked
from hpbgpu.preorder.stored_rules import read_rules
from hpbgpu.preorder.tree.learning import learn_rules
from hpbgpu.preorder.tree.rule_file import format_rule, parse_rules
from hpbgpu.preorder.tree.rules import TreeRules
from hpbgpu.preorder.tree.voting import best_orders
from hpbgpu.settings.preorder import TreeSettings
from hpbgpu.text.vocabulary import Vocabulary

AYODHYA = (
    "Ayodhya/PROPN/3/nsubj:pass is/AUX/3/aux:pass situated/VERB/0/root on/ADP/6/case the/DET/6/det "
    "banks/NOUN/3/obl of/ADP/10/case the/DET/10/det sacred/ADJ/10/amod river/NOUN/6/nmod "
    "Sarayu/PROPN/10/appos ./PUNCT/3/punct"
)
GAVE = (
    "she/PRON/2/nsubj gave/VERB/0/root him/PRON/2/iobj a/DET/5/det book/NOUN/2/obj ./PUNCT/2/punct"
)


def parsed(spelling):
    words, tags, heads, labels = zip(*(word.split("/") for word in spelling.split()), strict=True)
    columns = [TAG[t] for t in tags], [int(h) - 1 for h in heads], [LABEL[n] for n in labels]
    return words, Trees.single(*columns)


def applied(lines, spelling):
    words, tree = parsed(spelling)
    order = TreeRules(parse_rules(lines, "rules")).orders([words], tree)
    return " ".join(words[place] for place in order.values)


def random_trees(chance, count):
    def tree(size):
        heads = [-1] * size

        def attach(start, end, head):
            if start < end:
                cut = chance.randint(start + 1, end) if head >= 0 else end
                word = chance.randrange(start, cut)
                heads[word] = head
                attach(start, word, word), attach(word + 1, cut, word), attach(cut, end, head)

        attach(0, size, -1)
        names = (chance.choice(["obj", "det", "case"]) if h >= 0 else "root" for h in heads)
        return Trees.single([TAG["NOUN"]] * size, heads, [LABEL[name] for name in names])

    trees = Trees.concatenate([tree(chance.randrange(12)) for _ in range(count)])
    return [chance.choices(["of", "in", ",", '"#'], k=size) for size in trees.lengths], trees


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [
        (AYODHYA, "Ayodhya the sacred river Sarayu of the banks on situated is ."),
        (
            AYODHYA.replace("appos", "flat"),
            "Ayodhya the sacred river Sarayu of the banks on situated is .",
        ),
        (
            "she/PRON/4/nsubj has/AUX/4/aux not/PART/4/advmod given/VERB/0/root him/PRON/4/iobj "
            "a/DET/7/det book/NOUN/4/obj",
            "she him a book not given has",
        ),
        (
            "he/PRON/4/nsubj is/AUX/4/cop very/ADV/4/advmod proud/ADJ/0/root of/ADP/7/case "
            "his/PRON/7/nmod:poss son/NOUN/4/obl",
            "he his son of very proud is",
        ),
        (
            "much/ADV/2/advmod faster/ADV/0/root than/ADP/4/case light/NOUN/2/obl",
            "light than much faster",
        ),
        (
            "went/VERB/0/root to/ADP/4/case the/DET/4/det market/NOUN/1/obl with/ADP/7/case "
            "a/DET/7/det friend/NOUN/1/obl",
            "a friend with the market to went",
        ),
        (
            "he/PRON/2/nsubj said/VERB/0/root that/SCONJ/5/mark they/PRON/5/nsubj "
            "want/VERB/2/ccomp to/PART/7/mark buy/VERB/5/xcomp it/PRON/7/obj",
            "he said that they it buy to want",
        ),
    ],
)
def test_the_shipped_rules_give_hindi_order(spelling, expected):
    assert applied(read_rules("tree", "english-hindi", "utf-8"), spelling) == expected


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["swap head, obj under tag=NOUN"], "she gave him a book ."),
        (["swap det, head"], "she gave him book a ."),
        (["swap 1 det, head", "keep 2 word=A, *"], "she gave him a book ."),
        (["swap 1 det, head", "swap 1.5 word=a, *", "keep 2 *, *"], "she gave him book a ."),
        (["order nsubj, *, head, punct", "order head, *"], "she him a book gave ."),
        (["order head, * under root", "keep 1000 nsubj, head"], "gave she him a book ."),
        (["order obj, *, obj size=long"], "a book she gave him ."),
        (["order obj, *, obj first=a size=short"], "she gave him . a book"),
        (['order word=".", * # a comment'], ". she gave him a book"),
        (['swap side=left marker="", head under word=gave'], "gave she him a book ."),
    ],
)
def test_what_rules_mean(lines, expected):
    assert applied(lines, GAVE) == expected


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("move obj, head", "starts no rule"),
        ("NP NP # 1 0", "preorder=chunk"),
        ("order obj", "two patterns or more"),
        ("order obj head", "Put a comma"),
        ("swap obj, head, aux", "takes two patterns"),
        ("swap -1 obj, head", "not a weight"),
        ("swap 2,5 obj, head", "a pattern is missing"),
        ("order dobj, head", "Did you mean obj?"),
        ("order obl:tmod, head", "Did you mean obl?"),
        ("order obj, head under VERB", "Write tag=VERB."),
        ("order obj, head under tag=VB", "Did you mean VERB?"),
        ("order obj, head under", "a pattern is missing"),
        ("order obj, pos=NOUN", "'pos' is not known"),
        ('order obj, word="a', "is not a condition"),
    ],
)
def test_a_bad_rule_is_refused_with_its_line_and_remedy(line, advice):
    with pytest.raises(InputError, match=r"my\.rules, line 3: ") as caught:
        parse_rules(["# fine", "", line], "my.rules")
    assert advice in str(caught.value)


def test_any_word_survives_the_file():
    for word in (",", '"', "#", "a|b", "=", "\\", '\\"', "under", "*", "", "日本"):
        (rule,) = parse_rules(["swap 1.5 obj, head under tag=VERB"], "")
        rule.members[0]["word"] = (word,)
        assert parse_rules([format_rule(rule)], "") == [rule]


def test_families_take_the_order_that_enumeration_finds():
    chance, sizes = np.random.default_rng(0), [2, 3, 4, 5, 6] * 4
    votes = [chance.integers(-99, 99, size * (size - 1) // 2) for size in sizes]
    offsets = offsets_of(sizes)
    found = Ragged(best_orders(offsets, np.concatenate(votes)), offsets)
    for family, (size, own) in enumerate(zip(sizes, votes, strict=True)):
        pairs = list(zip(itertools.combinations(range(size), 2), own, strict=True))
        totals = {
            order: sum(vote for (a, b), vote in pairs if order.index(a) > order.index(b))
            for order in itertools.permutations(range(size))
        }
        assert totals[tuple(found.row(family) - offsets[family])] == max(totals.values())


def test_a_large_family_is_sorted():
    ranks = np.random.default_rng(0).permutation(60)
    votes = np.array([np.sign(a - b) for a, b in itertools.combinations(ranks, 2)])
    assert ranks[best_orders(np.array([0, 60]), votes)].tolist() == list(range(60))


def test_no_rule_moves_nothing_and_swapping_everything_mirrors():
    sentences, trees = random_trees(random.Random(0), 50)
    same, mirrored = (
        TreeRules(parse_rules(lines, "")).orders(sentences, trees) for lines in ([], ["swap *, *"])
    )
    for row, words in enumerate(sentences):
        assert same.row(row).tolist() == list(range(len(words))) == mirrored.row(row)[::-1].tolist()


def test_kendalls_tau_counts_linked_pairs_that_differ():
    ranks = Ragged.from_lengths(np.array([2, 0, -1, 1, 1, 5, 0, 1.0]), [5, 1, 0, 2])
    assert kendall_tau(ranks) == pytest.approx(((2 - 3) / 5 + 1) / 2)
    assert kendall_tau(ranks.take(np.array([1, 2]))) is None


def test_learning_finds_the_rules_behind_the_links():
    hidden = ['order case word=of|",", obj, head, det, case']
    sentences, trees = random_trees(random.Random(1), 900)
    truth = TreeRules(parse_rules(hidden, "")).orders(sentences, trees)
    ranks = np.concatenate([np.argsort(truth.row(row)) for row in range(truth.rows)]) * 1.0
    words, taught = Vocabulary(), np.arange(800)
    text = words.encode(sentences[:800], grow=True)
    lines = learn_rules(text, words, trees.take(taught), ranks[: len(text.values)], TreeSettings())
    found = TreeRules(parse_rules(lines, "")).orders(sentences, trees)
    ranks, unseen = Ragged(ranks, trees.offsets), np.arange(800, 900)
    assert kendall_tau(ranks.take(unseen)) < 0.3
    assert kendall_tau(reordered(ranks, found).take(unseen)) > 0.98


def test_relinking_undoes_links_that_only_follow_the_diagonal():
    chance = random.Random(0)
    sentences = [chance.sample(range(4, 24), 4) for _ in range(300)]
    mirrored, diagonal = [[3 - n, n] for n in range(4)], [[n, n] for n in range(4)]
    given = np.array([link for n in range(300) for link in (diagonal if n % 2 else mirrored)])
    sides = (Ragged.from_rows([words[::step] for words in sentences]) for step in (1, -1))
    bitext = Bitext(*sides, Ragged.from_lengths(given, [4] * 300))
    assert relinked(bitext, np.arange(1, 300, 2)).links.values.tolist() == mirrored * 150
    assert relinked(bitext, np.arange(0)).links.rows == 0
