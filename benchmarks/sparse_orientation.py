"""What sparse orientation features would add to a chart model, by cross-validation on its lists.

python -m benchmarks.sparse_orientation MODEL train.de train.en dev.de dev.en

After Cherry (2013), a feature joins a gap's orientation on one side with one of its boundary or
context words, given as a class or, if it is among the commonest, as itself.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from tabulate import tabulate
from torch import Tensor

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.neural.word_classes import word_classes
from hpbgpu.reordering.orientation.feature import LABELS, OrientationFeature
from hpbgpu.reordering.orientation.gaps import Gaps
from hpbgpu.reordering.orientation.labels import LABEL_MASK, UNSCORED
from hpbgpu.search.contract import CELL, RULE
from hpbgpu.search.stream import BatchRunner
from hpbgpu.search.translations import Trace, Translations
from hpbgpu.settings.features import OrientationSettings
from hpbgpu.text.lines import read_lines
from hpbgpu.text.vocabulary import BLANK, RESERVED, Vocabulary, with_marks
from hpbgpu.translation.engine import Engine
from hpbgpu.tune.bleu import ORDER, REFERENCE_LENGTH, References, bleu
from hpbgpu.tune.pool import Pool

_FOLDS, _LIST, _COMMONEST, _CLASSES = 4, 100, 80, 50
_SLOTS = 6  # four source words, then the first and the last target word
_VALUES = RESERVED + _CLASSES + _COMMONEST + 1  # of a slot; the last is any other word
_FEATURES = 6 * _SLOTS * _VALUES
_SHARPNESS = 30.0  # of the lists' distribution, for weights whose sizes sum to 1
_PRIORS = 0.1, 0.02, 0.004  # BLEU lost for each squared unit of a sparse weight


def descriptions(vocabulary: Vocabulary, sentences: list[list[str]]) -> Array:
    """(words, 2): each word's class, and its rank if it is common."""
    text, size = with_marks(vocabulary.encode(sentences)).values, len(vocabulary)
    rank = np.argsort(np.argsort(-np.bincount(text, minlength=size), kind="stable"))
    common = RESERVED + _CLASSES + np.minimum(rank, _COMMONEST)
    return np.column_stack([word_classes(text, size, _CLASSES), common])


def gaps_of(trace: Trace, feature: OrientationFeature) -> tuple[Array, Array, Array]:
    """For each gap of each derivation: that derivation, its label, and its _SLOTS words."""
    (edge, run), owner = trace.tours.values.T, trace.tours.owners()
    rules = feature.rule_rows(trace.batch)[trace.edges[edge, RULE]]
    visits = np.arange(len(edge))
    first, last = rules[visits, 2 * run], rules[visits, 2 * run + 1]
    # A gap lies between two visits of its edge, and the visit after the first is its child's.
    order = np.lexsort((run, edge, owner))
    opens, closes = order[:-1][run[order[1:]] > 0], order[run[order] > 0]
    following = np.minimum.accumulate(np.where(first != BLANK, visits, visits[-1])[::-1])[::-1]
    preceding = np.maximum.accumulate(np.where(last != BLANK, visits, 0))
    source = feature.sources(trace.batch).words[trace.edges[edge[opens + 1], CELL]]
    words = np.column_stack([source, first[following[opens + 1]], last[preceding[closes - 1]]])
    labels = rules[opens, LABELS + run[opens]] & LABEL_MASK
    scored = labels != UNSCORED
    return owner[opens][scored], labels[scored], words[scored]


def lists_of(folder: Path, train: list[Path], dev: list[Path]) -> tuple[Pool, Ragged, Array]:
    """The search's lists, the sparse features that each entry has, and the search's weights."""
    engine = Engine.load(folder, choose_runtime("cpu", threads=1))
    system, cutters = engine.system, (engine.text.source_tokens, engine.text.target_tokens)
    known, (source, target) = (
        [list(map(cut, read_lines(path))) for cut, path in zip(cutters, paths, strict=True)]
        for paths in (train, dev)
    )
    described = list(map(descriptions, (system.source, system.target), known))
    gaps = Gaps(OrientationSettings())
    feature, words = OrientationFeature("", gaps), Vocabulary()
    references = References.of([words.encode(target, grow=True)])

    def finish(numbers: list[int], found: Translations) -> tuple[Pool, Ragged]:
        assert found.trace is not None and found.values is not None
        sentences = np.array(numbers)[found.sentences]
        statistics = references.statistics(words.encode(found.tokens(system.target)), sentences)
        owners, labels, slots = gaps_of(found.trace, feature)
        values = np.hstack([described[0][slots[:, :4]], described[1][slots[:, 4:]]])
        orientations = np.column_stack([labels // 3, 3 + labels % 3])
        own = (values + _VALUES * np.arange(_SLOTS)[:, None]).reshape(len(values), -1, 1)
        ids = own + _SLOTS * _VALUES * orientations[:, None]
        counts = np.bincount(owners, minlength=len(sentences)) * 4 * _SLOTS
        return Pool(sentences, found.values, statistics), Ragged.from_lengths(ids.ravel(), counts)

    pools, sparse = zip(*BatchRunner(engine.decoder).run(source, _LIST, finish), strict=True)
    pool = Pool(*map(np.concatenate, zip(*pools, strict=True)))
    order = np.argsort(pool.sentences, kind="stable")
    listed = Pool(*(column[order] for column in pool))
    return listed, Ragged.concatenate(sparse).take(order), system.weights


def count_matrix(pool: Pool, sparse: Ragged) -> Tensor:
    """(entries, features), less the counts of each list's first entry, which leaves few."""
    firsts = sparse.take(pool.offsets[pool.sentences])
    keys, counts = [], []
    for sign, own in ((1, sparse), (-1, firsts)):
        keys.append(own.owners().astype(np.int64) * _FEATURES + own.values)
        counts.append(np.full(len(own.values), sign, np.float32))
    distinct, inverse = np.unique(np.concatenate(keys), return_inverse=True)
    sums = np.bincount(inverse, np.concatenate(counts)).astype(np.float32)
    places = torch.from_numpy(np.stack(np.divmod(distinct[sums != 0], _FEATURES)))
    shape = len(pool.sentences), _FEATURES
    return torch.sparse_coo_tensor(places, sums[sums != 0], shape, check_invariants=True).coalesce()


def held_out_bleu(pool: Pool, counts: Tensor, start: Array, prior: float) -> float:
    """Each fold is ranked by weights that raise the others' expected BLEU.

    The folds are the columns of one problem. An infinite prior leaves the sparse features out.
    """
    sentences, lists = torch.from_numpy(pool.sentences), len(pool.offsets) - 1
    values = torch.from_numpy(pool.values - pool.values[pool.offsets[pool.sentences]]).float()
    fold = pool.sentences * _FOLDS // lists
    seen = torch.from_numpy(fold[:, None] != np.arange(_FOLDS))
    statistics, rows = torch.from_numpy(pool.statistics).float(), counts.to_sparse_csr()
    columns = counts.t().coalesce().to_sparse_csr()
    dense = torch.tensor(_SHARPNESS * start, dtype=torch.float32)[:, None].repeat(1, _FOLDS)
    sparse, used = torch.zeros(_FEATURES, _FOLDS), np.isfinite(prior)
    optimiser = torch.optim.Adam([dense, sparse], lr=0.03)
    for _ in range(60):
        scores = (values @ dense + (rows @ sparse if used else 0)).requires_grad_()
        chances = scores.clamp(max=60).exp()
        chances = chances / torch.zeros(lists, _FOLDS).index_add(0, sentences, chances)[sentences]
        totals = statistics.T @ (chances * seen)
        brevity = (1 - totals[REFERENCE_LENGTH] / totals[ORDER]).clamp(max=0)
        precision = (totals[:ORDER] / totals[ORDER : 2 * ORDER]).log().mean(0)
        [slopes] = torch.autograd.grad(-100 * (precision + brevity).exp().sum(), scores)
        dense.grad = values.T @ slopes
        sparse.grad = columns @ slopes + 2 * prior * sparse if used else None
        optimiser.step()
    final = (values @ dense + rows @ sparse).numpy()[np.arange(len(fold)), fold]
    return bleu(pool._replace(values=final[:, None]).best_totals(np.ones(1)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.sparse_orientation", description=__doc__)
    parser.add_argument("model", type=Path)
    for name in ("train", "dev"):
        parser.add_argument(name, type=Path, nargs=2, help="the source and the target file")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    pool, sparse, start = lists_of(given.model, given.train, given.dev)
    counts = count_matrix(pool, sparse)
    rows = [("the model's, tuned on all folds", pool.quality(start))]
    rows.append(("the model's, tuned again", held_out_bleu(pool, counts, start, np.inf)))
    for prior in _PRIORS:
        rows.append((f"+ sparse, prior {prior}", held_out_bleu(pool, counts, start, prior)))
    print(tabulate(rows, ["features", "BLEU"], "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
