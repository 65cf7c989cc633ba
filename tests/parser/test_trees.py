import gzip
import random

import numpy as np
import pytest

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError, InputError
from hpbgpu.parser.chunks import KINDS, chunks_from_tags, chunks_from_trees
from hpbgpu.parser.conllu import parse_conllu, read_conllu
from hpbgpu.parser.retokenise import moses_tokens, tree_over
from hpbgpu.parser.trees import LABELS, TAGS, Trees
from tests.support.treebanks import (
    all_trees,
    ancestors,
    conllu,
    format_conllu,
    is_projective,
    subtree,
)

SAMPLE = """\
# sent_id = 1
# text = Sie geht zum Bäcker-Laden.
1	Sie	sie	PRON	PPER	_	2	nsubj	_	_
2	geht	gehen	VERB	VVFIN	_	0	root	_	_
2.1	geht	_	VERB	_	_	_	_	2:conj	_
3-4	zum	_	_	_	_	_	_	_	_
3	zu	zu	ADP	APPR	_	7	case	_	_
4	dem	der	DET	ART	_	7	det	_	_
5	Bäcker	_	NOUN	NN	_	7	compound	_	SpaceAfter=No
6	-	_	PUNCT	_	_	5	punct	_	SpaceAfter=No
7	Laden	_	NOUN	NN	_	2	obl:arg	_	SpaceAfter=No
8	.	.	PUNCT	$.	_	2	punct	_	_

1	I	_	PRON	_	_	4	nsubj	_	_
2-3	don't	_	_	_	_	_	_	_	_
2	do	_	AUX	_	_	4	aux	_	_
3	n't	_	PART	_	_	4	neg	_	_
4	owe	_	VERB	_	_	0	ROOT	_	_
5	10 000	_	NUM	_	_	4	dobj	_	_
6	#	_	_	_	_	5	_	_	_

"""


def read(text, **options):
    return list(parse_conllu(text.split("\n"), "bank", **options))


def rows_of(words, tree):
    columns = zip(words, *(column.tolist() for column in tree[1:]), strict=True)
    return [f"{word}/{TAGS[tag]}/{head}/{LABELS[label]}" for word, tag, head, label in columns]


def forest(all_heads):
    return Trees.concatenate([Trees.single([0] * len(h), h, [0] * len(h)) for h in all_heads])


def test_children_depths_and_spans_are_those_of_every_small_tree():
    every = [(), *all_trees(1), *all_trees(4), ()]
    trees = forest(every)
    trees.check()
    children, depths, spans = trees.children(), trees.depths(), trees.spans()
    for first, heads in zip(trees.offsets, every, strict=False):
        for word in range(len(heads)):
            below = [first + other for other, head in enumerate(heads) if head == word]
            assert children.row(first + word).tolist() == below
            assert depths[first + word] == len(ancestors(heads, word)) - 1
            words = subtree(heads, word)
            assert spans[first + word].tolist() == [words[0], words[-1] + 1]


def test_lifting_changes_only_crossing_trees_and_only_upwards():
    every = [(), *all_trees(5)]
    lifted = forest(every).projective()
    lifted.check()
    for row, heads in enumerate(every):
        found = lifted.row(row).heads.tolist()
        assert is_projective(found) and (tuple(found) == heads) == is_projective(heads)
        assert all(head < 0 or head in ancestors(heads, word) for word, head in enumerate(found))


def test_only_the_crossing_arc_is_lifted():
    # A hearing is scheduled on the issue: "on the issue" depends on "hearing".
    assert forest([(1, 3, 3, -1, 6, 6, 1)]).projective().heads.tolist() == [1, 3, 3, -1, 6, 6, 3]


def test_every_piece_of_a_tree_is_a_tree_that_keeps_its_inner_arcs():
    for heads in all_trees(4):
        piece = forest([heads]).piece(1, 4)
        piece.check()
        assert all(piece.heads[word] == head - 1 for word, head in enumerate(heads[1:]) if head > 0)


@pytest.mark.parametrize("heads", [(-1, -1), (1, 0), (-1, 2, 1), (-1, 1), (-1, 2), (-1, -2)])
def test_what_is_no_tree_fails_the_check(heads):
    with pytest.raises(DamageError):
        forest([heads, (-1, 0)]).check()


def test_multiword_tokens_empty_nodes_spaces_and_blank_fields_are_read():
    german, english = read(SAMPLE)
    assert german.text == "Sie geht zum Bäcker-Laden." and (german.line, english.line) == (3, 14)
    assert german.tokens == ["Sie", "geht", "zum", "Bäcker", "-", "Laden", "."]
    assert rows_of(german.words, german.tree)[2:7:4] == ["zu/ADP/6/case", "Laden/NOUN/1/obl"]
    assert english.tokens == ["I", "don't", "owe", "10", "000", "#"]
    assert rows_of(english.words, english.tree)[2:] == [
        *("n't/PART/3/advmod", "owe/VERB/-1/root", "10 000/NUM/3/obj", "#/X/4/dep")
    ]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("ä", "a\u0308").rstrip().encode("utf-8-sig"),
        lambda text: text.replace("\n\n", "\n" + "\t" * 9 + "\n\n").encode(),
        lambda text: text.replace("\t", "  ", 45).encode(),
    ],
)
def test_other_savings_of_a_file_read_the_same(tmp_path, saved):
    (tmp_path / "bank").write_bytes(saved(SAMPLE))
    found, wanted = (
        [(s.text, rows_of(s.words, s.tree)) for s in sentences]
        for sentences in (read_conllu(tmp_path / "bank"), read(SAMPLE))
    )
    assert found == wanted


def test_what_is_written_reads_back_with_empty_sentences():
    sentences = [*read(SAMPLE), *read("# text =\n\n# newdoc\n")]
    again = read("".join(format_conllu(s.words, s.tree) for s in sentences))
    assert len(again) == 3
    assert [rows_of(s.words, s.tree) for s in again] == [
        rows_of(s.words, s.tree) for s in sentences
    ]


def test_further_roots_depend_on_the_first_that_is_a_word():
    rows = [("«", "PUNCT", 0, "root"), ("go", "VERB", 0, "root"), ("stop", "VERB", 0, "root")]
    (sentence,) = read(conllu(rows))
    assert rows_of(sentence.words, sentence.tree) == [
        *("«/PUNCT/1/punct", "go/VERB/-1/root", "stop/VERB/1/parataxis")
    ]


@pytest.mark.parametrize(
    "old, new, line, message",
    [
        ("2\tnsubj", "9\tnsubj", 3, "from 1 to 8"),
        ("2\tnsubj", "-1\tnsubj", 3, "is not a head"),
        ("2\tnsubj", "_\tnsubj", 3, "Parse the text first"),
        ("2\tnsubj", "1\tnsubj", 3, "lead back"),
        ("0\troot", "7\troot", 4, "lead back"),
        ("PRON\tPPER", "PPER\tPPER", 3, "not a universal tag"),
        ("_\n\n1\tI", "_\n1\tI", 13, "blank line between sentences"),
        ("3-4", "3-9", 6, "ends at word 9 of 8"),
        ("3-4", "03-Apr", 6, "not a word's number"),
        ("4\tdem\tder\tDET\tART", "4\tdem", 8, "10 columns"),
    ],
)
def test_faults_are_refused_with_their_line_or_skipped(old, new, line, message):
    with pytest.raises(InputError, match=f"bank, line {line}: .*{message}"):
        read(SAMPLE.replace(old, new, 1))
    errors = []
    sentences = read(SAMPLE.replace(old, new, 1) + SAMPLE, skip=errors.append)
    assert len(errors) == 1 and not sentences[0].words and sentences[-1].words[0] == "I"


def test_trees_carry_over_to_a_translation_corpus_s_tokens():
    german, english = read(SAMPLE)
    assert moses_tokens(german) == ["Sie", "geht", "zum", "Bäcker-Laden", "."]
    tokens = ["sie", "geht", "zum", "bäcker-laden", "￭."]
    assert rows_of(tokens, tree_over(german, tokens))[2:] == [
        *("zum/ADP/3/case", "bäcker-laden/NOUN/1/obl", "￭./PUNCT/1/punct")
    ]
    tokens = moses_tokens(english)
    assert rows_of(tokens, tree_over(english, tokens))[1:6] == [
        *("don/AUX/3/aux", "'t/PART/3/advmod", "owe/VERB/-1/root", "10/NUM/5/flat", "000/NUM/3/obj")
    ]


def test_any_tokens_get_a_tree():
    chance = random.Random(0)
    for sentence in [
        *read(SAMPLE),
        *read("# text =\n"),
        *read(conllu([("￭", "X", 0, "root")])),
    ] * 40:
        letters = [
            chance.choice([c] * 9 + [c + " "] * 4 + ["", "ß ", " ￭ "]) for c in sentence.text + "."
        ]
        tokens = "".join(letters).split()
        tree = tree_over(sentence, tokens)
        tree.check()
        assert tree.lengths.tolist() == [len(tokens)]


@pytest.mark.parametrize("source", ["tags", "trees"])
def test_chunks_cover_each_sentence_and_stop_at_its_end(source):
    text = (
        "the/DET/4/det very/ADV/3/advmod old/ADJ/4/amod man/NOUN/7/nsubj has/AUX/7/aux "
        "not/PART/7/advmod slept/VERB/0/root in/ADP/10/case New/PROPN/10/compound York/PROPN/7/obl "
        "and/CCONJ/14/cc is/AUX/14/cop so/ADV/14/advmod tired/ADJ/7/conj"
    )
    first = conllu([word.split("/") for word in text.split()])
    sentences = read(first + "# text =\n\n" + conllu([("men", "NOUN", 0, "root")]))
    trees = Trees.concatenate([sentence.tree for sentence in sentences])
    tags = Ragged(trees.tags, trees.offsets)
    chunks = chunks_from_tags(tags) if source == "tags" else chunks_from_trees(trees)
    assert chunks.offsets.tolist() == [0, 7, 7, 8]
    assert list(zip(np.array(KINDS)[chunks.kinds], chunks.starts, chunks.ends, strict=True)) == [
        *(("NP", 0, 4), ("VP", 4, 7), ("PP", 7, 8), ("NP", 8, 10), ("CCONJ", 10, 11)),
        *(("VP", 11, 12), ("ADJP", 12, 14), ("NP", 0, 1)),
    ]


def test_no_words_give_no_chunks():
    trees = forest([()])
    for chunks in chunks_from_trees(trees), chunks_from_tags(Ragged(trees.tags, trees.offsets)):
        assert chunks.offsets.tolist() == [0, 0] and not len(chunks.kinds)
