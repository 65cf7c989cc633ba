import dataclasses
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from examples.synthetic_corpus import sentence_pair
from hpbgpu.core.errors import DamageError, HpbgpuError, InputError
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.parser import training
from hpbgpu.parser.analyser import Analyser
from hpbgpu.parser.conllu import parse_conllu, read_conllu
from hpbgpu.parser.network import ParserNetwork, TensorScorer
from hpbgpu.parser.scoring import CompiledScorer, check_weights
from hpbgpu.parser.segmentations import HEAD, ROLE, WORD
from hpbgpu.parser.spelling import CLUES
from hpbgpu.parser.stages import check_treebank, parser_part
from hpbgpu.parser.trees import Trees
from hpbgpu.settings.preorder import ParserSettings
from hpbgpu.stages.cache import Stages
from tests.support.treebanks import TINY, analysis, conllu, write_treebank

SETTINGS = ParserSettings(**TINY)
LINES = [sentence_pair(random.Random(seed))[0] for seed in range(30)]
SENTENCES = [line.split() for line in LINES]
GOLD = list(parse_conllu("".join(conllu(analysis(line)) for line in LINES).split("\n"), "gold"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parser")


@pytest.fixture(scope="module")
def part(folder):
    return parser_part(Stages(folder), str(write_treebank(folder / "de")), SETTINGS, Runtime())


def same(trees, others):
    return all(map(np.array_equal, trees, others))


def test_it_learns_the_tags_heads_and_labels_of_new_sentences(part):
    found, gold = Analyser(part).parse(SENTENCES), Trees.concatenate([s.tree for s in GOLD])
    for column in (1, 2, 3):
        assert np.mean(found[column] == gold[column]) > 0.9
    assert Analyser(part).tags(SENTENCES).values.tolist() == found.tags.tolist()


def test_case_batches_threads_and_backends_change_no_tree(part):
    analyser = Analyser(part)
    wanted = analyser.parse(SENTENCES)
    with ThreadPoolExecutor(3) as threads:
        alone = list(threads.map(lambda sentence: analyser.parse([sentence]), SENTENCES))
    assert same(Trees.concatenate(alone), wanted)
    together, (last,) = (analyser.segmentations(some, 3) for some in (SENTENCES, SENTENCES[-1:]))
    assert last.log_probs == pytest.approx(together[-1].log_probs, abs=1e-4)
    assert same(
        analyser.parse([line.title().replace(" .", " ￭.").split() for line in LINES]), wanted
    )
    assert same(Analyser(part, Runtime(backend="torch")).parse(SENTENCES), wanted)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_the_twin_scores_as_the_network_does(device):
    random = np.random.default_rng(0)
    shapes = ParserNetwork(30, 7, 10).state_dict()
    weights = {k: random.normal(0, 0.4, v.shape).astype(np.float32) for k, v in shapes.items()}
    assert check_weights(weights, 30) == (7, 10)
    sentences = [random.integers(30, size=(size + 2, CLUES)) for size in (1, 5, 30, 5)]
    wanted = TensorScorer(weights, (30, 7, 10), device).scores(sentences)
    for ours, theirs in zip(CompiledScorer(weights).scores(sentences), wanted, strict=True):
        for found, other in zip(ours, theirs, strict=True):
            assert found == pytest.approx(other, abs=0.02)


def test_every_sentence_gets_a_projective_tree(part):
    odd = [[], ["￭"], ["_", "<s>", "|||", "日本語", "x" * 999], ["."] * 201, SENTENCES[0] * 40, []]
    analyser = Analyser(part)
    trees = analyser.parse(odd)
    trees.check()
    assert trees.lengths.tolist() == analyser.tags(odd).lengths.tolist() == list(map(len, odd))
    assert same(trees.projective(), trees)
    assert np.array_equal(trees.labels == HEAD, trees.heads < 0)
    assert analyser.parse([]).rows == analyser.tags([]).rows == 0
    assert [len(rows.cells) > 0 for rows in analyser.segmentations(odd, 2)] == [0, 0, 1, 1, 1, 0]


def test_the_first_segmentation_is_the_best_tree_and_a_cell_s_add_up_to_one(part):
    analyser = Analyser(part)
    trees = analyser.parse(SENTENCES)
    for row, rows in enumerate(analyser.segmentations(SENTENCES, 3)):
        tree, parts = trees.row(row), rows.parts.row(0)
        root = int(np.argmin(tree.heads))
        assert parts[:, WORD].tolist() == sorted([root, *tree.children().row(root)])
        assert parts[:, ROLE].tolist() == tree.labels[parts[:, WORD]].tolist()
        assert np.bincount(rows.cells)[0] == 3
        assert np.bincount(rows.cells, np.exp(rows.log_probs)) == pytest.approx(1)


def test_the_stage_is_keyed_by_the_treebank_s_contents(part, folder, tmp_path):
    stages = Stages(folder)
    again = parser_part(
        stages, str(write_treebank(tmp_path / "moved")), SETTINGS, Runtime(threads=2)
    )
    assert again.folder == part.folder and not stages.costs


def test_another_beam_needs_no_training(part, folder):
    stages, settings = Stages(folder), dataclasses.replace(SETTINGS, beam=1)
    narrow = parser_part(stages, str(folder / "de"), settings, Runtime())
    assert Analyser(narrow).beam == 1 and narrow.digest() != part.digest() and not stages.costs


def test_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    settings, epochs = dataclasses.replace(SETTINGS, epochs=2, dropout=0.2), []
    wanted, original = training.train_parser(GOLD[:4], settings), training.Trainer._epoch

    def interrupted(trainer, epoch, processes):
        epochs.append(epoch)
        if epochs == [0, 1]:
            raise KeyboardInterrupt
        return original(trainer, epoch, processes)

    monkeypatch.setattr(training.Trainer, "_epoch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        training.train_parser(GOLD[:4], settings, checkpoint=tmp_path / "state")
    resumed = training.train_parser(GOLD[:4], settings, checkpoint=tmp_path / "state")
    assert epochs == [0, 1, 1] and resumed.digest() == wanted.digest()


def test_training_stops_when_nothing_improves():
    settings = dataclasses.replace(SETTINGS, learning_rate=0.0, patience=2)
    assert len(training.train_parser(GOLD[:1], settings).meta["curve"]) == 3


def test_a_treebank_of_tags_alone_gives_a_tagger_that_refuses_to_parse(tmp_path):
    path = tmp_path / "tags"
    path.write_text("1\tthe\t_\tDET\t_\t_\t_\t_\t_\t_\n2\tend\t_\tNOUN\t_\t_\t_\t_\t_\t_\n\n" * 9)
    with pytest.raises(InputError, match=r"line 1: .*Parse the text first"):
        check_treebank(str(path))
    tagger = Analyser(parser_part(Stages(tmp_path), str(path), SETTINGS, Runtime(), "utf-8", False))
    wanted = next(read_conllu(path, need_trees=False)).tree.tags
    assert tagger.tags([["the", "end"]]).values.tolist() == wanted.tolist()
    with pytest.raises(HpbgpuError, match="only tags"):
        tagger.parse([["the"]])


@pytest.mark.parametrize(
    "text, message",
    [
        (None, "no such file"),
        ("\n# nothing\n", "has no sentence"),
        ("1\ta\t_\t_\tDT\t_\t0\troot\t_\t_\n", "has no tags"),
        ("plain text .\n", "line 1: .* not a line of CoNLL-U"),
    ],
)
def test_useless_treebanks_are_refused(tmp_path, text, message):
    if text:
        (tmp_path / "bank").write_text(text)
    with pytest.raises(InputError, match=message):
        check_treebank(str(tmp_path / "bank"))


def test_each_damaged_array_is_refused_on_loading(part):
    for name, array in part.arrays.items():
        others = {key: value for key, value in part.arrays.items() if key != name}
        for arrays in (others, others | {name: array[: len(array) // 2]}):
            with pytest.raises(DamageError):
                Analyser(Part(arrays, part.meta))
