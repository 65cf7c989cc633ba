"""The aligner, against the links that the synthetic corpus was generated with."""

import random
import zipfile
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from benchmarks import alignment_error
from examples.synthetic_corpus import write_corpus
from hpbgpu.align import thot_aligner
from hpbgpu.align.symmetrising import symmetrised
from hpbgpu.cli.main import main
from hpbgpu.core.arrays import Ragged

LANGUAGES = "data.source=de", "data.target=en"


def error_rate(found, gold):
    return alignment_error.error_rate(found.splitlines(), gold.splitlines())


def write_pairs(prefix, pairs):
    for ending, lines in zip(("de", "en"), zip(*pairs, strict=True), strict=True):
        prefix.with_suffix(f".{ending}").write_text("\n".join(lines) + "\n", "utf-8")
    return prefix


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")
    write_corpus(folder, {"train": 300, "new": 40})
    return folder


@pytest.fixture(scope="module", params=["eflomal", "fast_align"])
def saved(request, text):
    """A saved aligner's file; the links of its training text are beside it."""
    path = text / f"{request.param}.aligner"
    settings = [f"data.train={text}/train", f"align.method={request.param}", f"model={path}"]
    assert main(["align", *settings, *LANGUAGES, f"output={path}.links", "threads=1"]) == 0
    return path


def test_links_of_the_corpus_and_of_new_text_are_mostly_right(saved, text, command):
    own = (text / f"{saved.name}.links").read_text()
    assert error_rate(own, (text / "train.align").read_text()) < 0.12
    status, new, _ = command("align", f"model={saved}", f"input={text}/new")
    assert status == 0 and error_rate(new, (text / "new.align").read_text()) < 0.12


def test_threads_change_nothing_and_only_links_are_printed(saved, text, capfd):
    settings = [f"data.train={text}/train", f"align.method={saved.stem}", *LANGUAGES]
    assert main(["align", *settings, "threads=2"]) == 0
    assert capfd.readouterr().out == (text / f"{saved.name}.links").read_text()


def test_a_saved_aligner_is_the_trained_one(command, corpus, tmp_path):
    new, model = f"input={corpus}/dev", f"model={tmp_path}/a"
    _, trained, _ = command("align", f"data.train={corpus}/test", *LANGUAGES, model, new)
    assert trained.count("\n") == 20 and trained == command("align", model, new)[1]


def test_thot_gets_one_thread(command, corpus, monkeypatch):
    seen, train = set(), thot_aligner._train

    def watched(*arguments):
        seen.update(p["num_threads"] for p in threadpool_info() if p["user_api"] == "openmp")
        return train(*arguments)

    monkeypatch.setattr(thot_aligner, "_train", watched)
    command(
        "align", f"data.train={corpus}/test", *LANGUAGES, "align.method=fast_align", "threads=3"
    )
    assert seen == {1}


def test_a_new_pairs_links_do_not_depend_on_the_others(saved, text, command, tmp_path):
    sides = [(text / f"new.{ending}").read_text("utf-8").splitlines() for ending in ("de", "en")]
    some = write_pairs(tmp_path / "some", list(zip(*sides, strict=True))[::-3])
    found, every = (
        command("align", f"model={saved}", f"input={new}")[1] for new in (some, text / "new")
    )
    assert found.splitlines() == every.splitlines()[::-3]


def test_symmetrising_keeps_to_the_definition():
    chance = np.random.default_rng(0)
    sizes = chance.integers(1, 8, (2, 300))
    of_source, of_target = (
        Ragged.from_lengths(chance.integers(-1, np.repeat(other, own)).astype(np.int16), own)
        for own, other in (sizes, sizes[::-1])
    )
    joined = symmetrised(of_source, of_target)
    for pair in range(300):
        inverse = {(i, j) for i, j in enumerate(of_source.row(pair).tolist()) if j >= 0}
        direct = {(i, j) for j, i in enumerate(of_target.row(pair).tolist()) if i >= 0}
        kept = direct & inverse
        union = [*sorted(direct, key=lambda link: link[1]), *sorted(inverse)]
        for is_final in [False] * len(union) + [True]:
            for i, j in union:
                loose = all(i != a for a, _ in kept), all(j != b for _, b in kept)
                is_near = any(abs(i - a) <= 1 and abs(j - b) <= 1 for a, b in kept)
                if all(loose) if is_final else any(loose) and is_near:
                    kept.add((i, j))
        assert set(map(tuple, joined.row(pair).tolist())) == kept


def test_an_eflomal_aligner_of_format_1_links_as_it_did(command):
    """Thot's, saved by commit 6c438c2 from 60 synthetic pairs, with its links of 20 more."""
    stored = Path(__file__).parents[1] / "data" / "aligner-1"
    _, found, _ = command("align", f"model={stored}/de-en.aligner", f"input={stored}/new")
    assert found == (stored / "new.links").read_text()


def test_every_line_keeps_its_place(saved, command, tmp_path):
    usual = "der mann sieht das buch .", "the man sees the book ."
    longest = "buch " * 999 + ".", "book ."
    odd = "der NULL sieht das <s> .", "the NULL sees the ||| ."
    pairs = [usual, ("", "a"), ("buch " * 1001, "book"), longest, odd, usual]
    prefix = write_pairs(tmp_path / "new", pairs)
    _, output, errors = command("align", f"model={saved}", f"input={prefix}")
    lines, diagonal = output.splitlines(), "0-0 1-1 2-2 3-3 4-4 5-5"
    assert lines[:3] == [diagonal, "", ""] and lines[5] == diagonal
    assert "999-1" in lines[3].split() and {"2-2", "5-5"} <= set(lines[4].split())
    assert "an empty side (line 2)" in errors and "over 1000 words (line 3)" in errors


@pytest.mark.parametrize("method", ["eflomal", "fast_align"])
def test_training_links_long_sentences_and_tiny_corpora(command, tmp_path, method):
    words = [f"w{n}" for n in range(150)]
    for pairs in ([("a", "A")], [(" ".join(words),) * 2] + [(word, word) for word in words] * 2):
        settings = f"data.train={write_pairs(tmp_path / 'c', pairs)}", f"align.method={method}"
        first = command("align", *settings, *LANGUAGES)[1].splitlines()[0]
        assert (
            error_rate(first, " ".join(f"{n}-{n}" for n in range(len(pairs[0][0].split())))) < 0.1
        )


def test_refusals(saved, text, command, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("hpbgpu-aligner.json", '{"format": 3}')
    corpus, new = f"data.train={text}/train", f"input={text}/new"
    for arguments, words in [
        ([new], "Name a corpus"),
        ([corpus], "Name a corpus"),
        ([corpus, *LANGUAGES, f"model={tmp_path}/notes"], "exists, and is not an aligner"),
        ([new, f"model={tmp_path}/notes"], "is not an aligner"),
        ([new, f"model={tmp_path}/gone"], "no such file"),
        ([new, f"model={tmp_path}/newer"], "has format 3"),
        ([new, f"model={saved}", "data.source=en", "data.target=de"], "aligns de to en"),
        (
            [f"data.train={write_pairs(tmp_path / 'c', [('a', '')])}", *LANGUAGES],
            "no pair to learn",
        ),
    ]:
        status, output, errors = command("align", *arguments)
        assert (status, output) == (1, "") and words in errors
    assert (tmp_path / "notes").read_text() == "mine"


def test_damage_to_a_saved_aligner_is_named_or_harmless(saved, tmp_path):
    from hpbgpu.align.saved import load_aligner
    from hpbgpu.core.errors import InputError

    chance, whole, refused = random.Random(1), saved.read_bytes(), 0
    words = load_aligner(saved).source_words.words
    for trial in range(60):
        at = chance.randrange(len(whole))
        rest = bytes([whole[at] ^ 1 << chance.randrange(8)]) + whole[at + 1 :]
        (tmp_path / "a").write_bytes(whole[:at] + (rest if trial % 4 else b""))
        try:
            assert load_aligner(tmp_path / "a").source_words.words == words
        except InputError:
            refused += 1
    assert refused > 40
