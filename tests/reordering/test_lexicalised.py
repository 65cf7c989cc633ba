"""The worked examples behind `rule` and `path`. The search tests check all three models in full."""

import math

import pytest

from tests.oracles import naive, naive_lexicalised
from tests.support import generated

FIGURE_3 = naive.Pair.parse(
    "jingcha fangzhi daozei jinru",
    "The policeman prevent the thieves from breaking in",
    "0-1 1-2 1-5 2-4 3-6 3-7",
)
PREVENT = ("fangzhi", 0), ("prevent", 0, "from")
FIGURE_1 = naive.Pair.parse(
    "zhe shi huanghe xiayou",
    "this is the lower reach of the yellow river",
    "0-0 1-1 2-6 2-7 2-8 3-2 3-3 3-4 3-5",
)


def test_the_oracle_gives_the_papers_orientations():
    phrases = [range(2, 3), range(3, 5), range(5, 6), range(6, 8)]
    found = [naive_lexicalised.run_orientations(FIGURE_3, phrase) for phrase in phrases]
    assert found == ["MM", "MS", "SD", "DM"]


def test_the_rule_model_on_figure_3(tmp_path):
    rules = [
        (("jingcha",), ("The", "policeman")),
        ((0, "jinru"), (0, "breaking", "in")),
        PREVENT,
        (("daozei",), ("the", "thieves")),
    ]
    values = generated.forced_values(tmp_path, FIGURE_3, rules, reordering="rule")
    # Five phrases: previous M, M, M, S, D and next M, M, S, D, M. "X breaking in" is the one
    # rule that the pair holds more than once, for its gap may leave out "The policeman".
    once, its_own = math.log(1.5 / 2.5), math.log(3.5 / 4.5)
    expected = [3 * once, once, its_own, 2 * once + its_own, once, once]
    assert values["Rule"] == pytest.approx(expected, abs=1e-3)


def test_the_path_model_on_figure_1(tmp_path):
    rules = [
        (("zhe", "shi"), ("this", "is")),
        ((0, "xiayou"), ("the", "lower", "reach", "of", 0)),
        (("huanghe",), ("the", "yellow", "river")),
    ]
    values = generated.forced_values(tmp_path, FIGURE_1, rules, reordering="path")
    # Previous M, D, S and next D, S, D. In training, "this is" was M with the rest as one phrase.
    seen, unseen = math.log(1.5 / 2.5), math.log(0.5 / 2.5)
    assert values["Path"] == pytest.approx([seen, seen, seen, 0, seen, seen + unseen], abs=1e-3)


def test_the_path_model_leaves_out_the_rule_of_figure_3():
    links = frozenset({(0, 0), (0, 2), (1, 1)})
    assert naive_lexicalised.cut(naive.Rule(*PREVENT, links)) is None
