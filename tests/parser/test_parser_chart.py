import numpy as np
import pytest

from hpbgpu.parser import chart
from hpbgpu.parser.trees import Trees
from tests.support.treebanks import all_trees, is_projective, subtree


def log_probs(logits):
    weights = np.exp(logits) * (1 - np.eye(len(logits), len(logits) + 1, 1))
    with np.errstate(divide="ignore"):
        return np.log(weights / weights.sum(1, keepdims=True))


def rows_of(found):
    """cell: [(score, head, parts)]"""
    cells = {}
    for row, cell in enumerate(found.cells.tolist()):
        parts = found.parts[found.offsets[row] : found.offsets[row + 1]].tolist()
        cells.setdefault(cell, []).append((found.scores[row], found.heads[row], parts))
    return cells


def best_tree(found):
    cells, heads, pending = rows_of(found), {}, [(0, -1)]
    for cell, above in pending:
        _, head, parts = cells[cell][0]
        heads[head] = above
        for _, _, word, below in parts:
            if below >= 0:
                pending.append((below, head))
            elif word != head:
                heads[word] = head
    return [heads[word] for word in range(len(heads))]


def enumerated(scores, start, end, head):
    """The best score of each segmentation of a span. With no head, of the whole sentence."""
    best = {}
    for tree in filter(is_projective, all_trees(end - start)):
        root = tree.index(-1)
        if head in (None, start + root):
            total = sum(scores[start + d, start + h + 1] for d, h in enumerate(tree) if h >= 0)
            total += scores[root, 0] if head is None else 0
            words = [d for d, h in enumerate(tree) if h == root or d == root]
            spans = [[d] if d == root else subtree(tree, d) for d in words]
            parts = [(s[0], s[-1] + 1, d) for s, d in zip(spans, words, strict=True)]
            key = start + root, tuple(tuple(start + at for at in part) for part in parts)
            best[key] = max(best.get(key, -np.inf), total)
    return sorted(best.items(), key=lambda entry: -entry[1])


@pytest.mark.parametrize("size, count", [(1, 2), (2, 3), (3, 20), (4, 5), (5, 1), (5, 3), (5, 20)])
def test_a_wide_beam_finds_the_best_segmentations_of_all_projective_trees(size, count):
    logits = 2 * np.random.default_rng([size, count]).normal(size=(size, size + 1))
    cells = rows_of(chart.parse(logits, size, count))
    spans = {0: (0, size, None)}
    for rows in cells.values():
        spans |= {part[3]: part[:3] for *_, parts in rows for part in parts if part[3] >= 0}
    assert set(spans) == set(cells)
    for cell, rows in cells.items():
        wanted = enumerated(log_probs(logits), *spans[cell])[:count]
        found = [(head, tuple(tuple(part[:3]) for part in parts)) for _, head, parts in rows]
        assert found == [key for key, _ in wanted]
        assert [row[0] for row in rows] == pytest.approx([score for _, score in wanted])


def test_segmentations_far_behind_the_best_are_left_out():
    logits = 2 * np.random.default_rng(0).normal(size=(5, 6))
    scores = [score for _, score in enumerated(log_probs(logits), 0, 5, None)]
    found = chart.parse(logits, 5, 20, within=scores[0] - (scores[2] + scores[3]) / 2)
    assert found.scores[found.cells == 0] == pytest.approx(scores[:3])


@pytest.mark.parametrize("beam", [1, 2, 4])
def test_any_scores_give_a_projective_tree_with_the_score_that_the_chart_claims(beam):
    random = np.random.default_rng(beam)
    for size in (2, 3, 7, 19, 40):
        logits = 8 * random.normal(size=(size, size + 1))
        found = chart.parse(logits, beam, 3)
        heads = best_tree(found)
        Trees.single([0] * size, heads, [0] * size).check()
        assert is_projective(heads)
        total = log_probs(logits)[np.arange(size), np.array(heads) + 1].sum()
        assert found.scores[0] == pytest.approx(total)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, -np.inf])
def test_useless_scores_still_give_a_tree(value):
    heads = best_tree(chart.parse(np.full((9, 10), value), 1, 2))
    Trees.single([0] * 9, heads, [0] * 9).check()


@pytest.mark.parametrize("slack", [0.5, 3.0, 7.0])
def test_leaving_out_hopeless_items_changes_nothing(slack, monkeypatch):
    random = np.random.default_rng(0)
    for size in range(2, 25):
        logits, results = 4 * random.normal(size=(size, size + 1)), []
        for first in (slack, 1e9):
            monkeypatch.setattr(chart, "_FIRST_SLACK", first)
            results.append([rows_of(chart.parse(logits, 3, count, 2.0))[0] for count in (1, 3)])
        assert results[0] == results[1]
