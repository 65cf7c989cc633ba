"""Raw text and characters: tokens, case, and the way back."""

import random
import sys
import unicodedata
from itertools import pairwise

import pytest

import hpbgpu
from hpbgpu.core.parts import Part
from hpbgpu.text import segmenters
from hpbgpu.text.escapes import escape
from hpbgpu.text.processors import learn_processor, load_processor

AWKWARD = ["[NOTE]", "[X]", "[X,1]", "|", "|||", "<s>", "</s>", "<unk>", "&amp;", "%s", "{name}"]
CHINESE = ["我今天在北京大学学习。", "他们喜欢学习中文，也喜欢北京。"]
JAPANESE = ["私は東京で寿司を食べました。", "彼は毎日学校に行きます。"]


def learnt(lines, code="en", mode="raw"):
    return load_processor(learn_processor(mode, (lines, lines), (code, code)).part())


@pytest.mark.parametrize("mode", ["raw", "chars"])
def test_no_cut_falls_at_a_combining_mark(mode):
    text, chance = learnt(["a"], "hi", mode), random.Random(1)
    letters = [chr(code) for code in range(0x900, 0xE00) if chr(code).isalpha()]
    marks = [chr(code) for code in range(0x300, 0xE00) if "M" in unicodedata.category(chr(code))]
    for mark in [*marks, "\u200c", "\u200d"]:
        first, last = chance.choice(letters) + mark, chance.choice(letters)
        expected = [first + last] if mode == "raw" else [first, last]
        assert text.source_tokens(first + last + ",") == [*expected, ","]


def test_characters_round_trip():
    text, chance = learnt([], mode="chars"), random.Random(1)
    for _ in range(300):
        line = " ".join("".join(chance.choices("ab▁ \u0301कि|", k=9)).split())
        tokens = text.source_tokens(line)
        assert text.target_text(tokens) == line
        assert max(text.source_owners(line), default=-1) + 1 == len(line.split())


def test_a_moses_system_takes_escaped_tokens():
    text = load_processor(Part(meta={"mode": "tokenized", "escapes": "moses"}))
    assert text.source_tokens(escape(" ".join(AWKWARD))) == AWKWARD
    assert load_processor(None).source_tokens("&amp;") == ["&amp;"]


@pytest.mark.parametrize(
    ("module", "lines", "word"), [("jieba", CHINESE, "学习"), ("fugashi", JAPANESE, "寿司")]
)
def test_chinese_and_japanese_are_segmented(module, lines, word):
    pytest.importorskip(module)
    text = learnt(lines, "src")
    assert word in text.source_tokens(lines[0])
    assert list(map(text.round_trip, lines)) == lines


@pytest.mark.parametrize(
    ("module", "lines", "extra"), [("jieba", CHINESE, "zh"), ("fugashi", JAPANESE, "ja")]
)
def test_a_missing_segmenter_names_its_extra(module, lines, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    segmenters.segmenter.cache_clear()
    with pytest.raises(hpbgpu.HpbgpuError, match=rf"pip install '\.\[{extra}\]'"):
        learnt(lines)
    assert f"'.[{extra}]'" in segmenters.unsegmented_advice([line.split() for line in lines])
    spaced = "我 今天 学习 。"
    assert learnt([spaced]).source_tokens(spaced) == spaced.split()
    assert segmenters.unsegmented_advice([spaced.split()]) is None


def as_written(line, nouns):
    words = [word.title() if word in nouns else word for word in line.split()]
    line = " ".join(words).replace(" ,", ",").replace(" .", ".")
    return line[0].upper() + line[1:]


def test_raw_text_goes_in_and_comes_out(corpus, tmp_path, command):
    for name in ("train", "test"):
        for code, nouns in (("de", {"mann", "hut", "berlin"}), ("en", {"i", "berlin", "monday"})):
            lines = (corpus / f"{name}.{code}").read_text("utf-8").splitlines()
            text = "".join(as_written(line, nouns) + "\n" for line in lines)
            (tmp_path / f"{name}.{code}").write_text(text + "\n" * (name == "train"), "utf-8")
    data = {"train": tmp_path / "train", "test": tmp_path / "test", "source": "de", "target": "en"}
    (tmp_path / "align").write_text((corpus / "train.align").read_text() + "\n")
    data["alignment"] = tmp_path / "align"
    metrics = hpbgpu.train(
        model=tmp_path / "m", data=data, tuner="none", reordering="none", grammar={"max_span": 5}
    )
    assert "case:mixed|eff:no|tok:13a" in metrics["signature"] and metrics["bleu"] > 50
    assert (tmp_path / "m/skipped.tsv").read_text() == "line\treason\n201\tan empty side\n"
    assert (tmp_path / "m/test.ref.0").read_text() == (tmp_path / "test.en").read_text()
    (tmp_path / "in").write_text("Der Mann sieht den Hut in Berlin.\n" + "\n".join(AWKWARD))
    usual = "decode", f"model={tmp_path}/m", f"input={tmp_path}/in"
    output = command(*usual, f"links.output={tmp_path}/links")[1].splitlines()
    assert output == ["The man sees the hat in Berlin.", *AWKWARD]
    links = (tmp_path / "links").read_text().splitlines()
    assert links[:2] == ["0-0 1-1 2-2 3-3 4-4 5-5 6-6", "0-0"]


def test_characters_learn_a_spelling(tmp_path):
    chance = random.Random(1)
    words = ["".join(chance.choices("abcdefg", k=chance.randint(3, 6))) for _ in range(301)]
    lines = list(map(" ".join, pairwise(words)))
    greek = [line.translate(str.maketrans("abcdefg", "αβψδεφγ")) for line in lines]
    rows = [f"{latin}\t{spelled}\n" for latin, spelled in zip(lines, greek, strict=True)]
    (tmp_path / "words.tsv").write_text("".join(rows[:-6]), "utf-8")
    hpbgpu.train(
        model=tmp_path / "m",
        data={"train": tmp_path / "words.tsv", "source": "no", "target": "nan"},
        **{"text": "chars", "tuner": "none", "reordering": "none", "grammar.max_span": 3},
    )
    assert hpbgpu.Translator.load(tmp_path / "m").translate(lines[-5:]) == greek[-5:]
