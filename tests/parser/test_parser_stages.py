import numpy as np
import pytest

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.corpus.preparing import load_data
from hpbgpu.parser.stages import example_pairs, source_trees, target_tags
from hpbgpu.preorder.order.orderer import Orderer
from hpbgpu.preorder.order.stages import check_order, order_parts
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.settings.preorder import ParserSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.run import Run
from tests.support.treebanks import TINY, analysis, conllu, write_treebank


@pytest.fixture
def lines(corpus):
    return (corpus / "train.de").read_text(encoding="utf-8").splitlines()


@pytest.fixture
def start(corpus, tmp_path):
    def run(**given):
        paths = {"train": corpus / "train", "alignment": corpus / "train.align", **given}
        names = {key: str(path) for key, path in paths.items()}
        data = DataSettings(source="de", target="en", max_length=14, **names)
        parser = ParserSettings(**TINY)
        settings = TrainSettings(data=data, text="tokenized", tuner="none", parser=parser)
        check_order(settings)
        text = load_data(settings)
        aligned = Part.of(bitext=Bitext(text.source, text.target, text.links))
        return Run(settings, Runtime(threads=2), Stages(tmp_path / "cache"), text, aligned)

    return run


def kept_heads(run, lines):
    (skipped,) = run.data.skipped.values()
    kept = [line for number, line in enumerate(lines, 1) if number not in skipped]
    return [row[2] - 1 for line in kept for row in analysis(line)]


def test_given_trees_are_matched_to_the_kept_pairs_in_any_case(start, lines, tmp_path):
    blocks = (conllu([(word.title(), *rest) for word, *rest in analysis(line)]) for line in lines)
    (tmp_path / "trees").write_text("".join(blocks), encoding="utf-8")
    run = start(trees=tmp_path / "trees")
    assert source_trees(run, None).heads.tolist() == kept_heads(run, lines)
    assert set(order_parts(run)) == {"order"}


def test_trees_of_other_text_are_refused(start, lines, tmp_path):
    short = [line for line in lines if len(line.split()) < 10]
    path = write_treebank(tmp_path / "trees", [line for line in lines if line != short[1]])
    with pytest.raises(InputError, match=f"no tree for 1 of the .* The first is '{short[1]}"):
        source_trees(start(trees=path), None)


def test_a_large_corpus_gives_evenly_spaced_examples():
    text = Ragged.from_rows([[7] * 5] * 12)
    assert example_pairs(text, 20).tolist() == [0, 3, 6, 9]
    assert example_pairs(text, 1).tolist() == [0]
    assert example_pairs(text, 99).tolist() == list(range(12))


def test_with_neither_a_treebank_nor_trees_it_says_what_to_give(start):
    with pytest.raises(HpbgpuError, match=r"data\.treebank=train\.conllu"):
        start()


def test_from_a_treebank_to_lattices(start, lines, tmp_path):
    run = start(treebank=write_treebank(tmp_path / "bank"))
    parts = order_parts(run)
    assert np.mean(source_trees(run, parts["parser"]).heads == kept_heads(run, lines)) > 0.9
    assert np.array_equal(target_tags(run, parts["parser"]).offsets, run.data.target.offsets)
    sentence = ["die", "frau", "hat", "das", "buch", "gekauft", "."]
    empty, lattice = Orderer(parts).lattices([[], sentence])
    node, words = 0, []
    while len(arcs := np.flatnonzero(lattice.starts == node)):
        best = arcs[lattice.scores[arcs, 0].argmax()]
        node, words = lattice.ends[best], [*words, lattice.words[best]]
    assert " ".join(words) == "die frau hat gekauft das buch ." and len(empty) == 0
