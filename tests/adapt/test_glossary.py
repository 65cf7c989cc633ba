"""Glossaries: their files, how terms match, and what the search makes of them."""

import random
import re

import numpy as np
import openpyxl
import pytest

from hpbgpu import HpbgpuError, Translator
from hpbgpu.adapt.glossary import Glossary
from hpbgpu.lm.table import UNIT
from tests.conftest import ROOT

LINE = "heute hat der alte mann das buch gekauft ."
TERMS = {"Buch": "Holy Writ", "alte Mann": "elder", "mann": "chap"}
TBX = """<?xml version="1.0"?>
<{root}><text><body><{entry} id="1">
<{section} xml:lang="en-GB">
  <{group}><term>booklet</term>
    <termNote type="administrativeStatus">deprecatedTerm-admn-sts</termNote></{group}>
  <{group}><term>volume</term></{group}>
  <{group}><term>tome</term>
    <termNote type="administrativeStatus">preferredTerm-admn-sts</termNote></{group}>
</{section}>
<{section} xml:lang="de"><{group}><term>dickes <hi>Buch</hi></term></{group}></{section}>
</{entry}></body></text></{root}>"""


def found(terms, line, endings=()):
    tokens = line.split()
    matches = Glossary((term, "x") for term in terms).find(tokens, endings)
    return [" ".join(tokens[start:end]) for start, end, *_ in matches]


@pytest.mark.parametrize(
    ("terms", "line", "expected"),
    [
        (["a b", "b c d"], "a b c d", ["b c d"]),
        (["STRASSE", "ışık"], "Straße IŞIK", ["Straße", "IŞIK"]),
        (["e-mail"], "e-mail e ￭-￭ mail email", ["e-mail", "e ￭-￭ mail"]),
        (["数据库"], "数据 库 数据库表", ["数据 库"]),
        (["apart", "art"], "a part", []),
        (["task log", "it"], "task logs tasks log its", ["task logs"]),
    ],
)
def test_terms_match_through_case_and_cuts_the_longest_first(terms, line, expected):
    assert found(terms, line, ["s"]) == expected


def test_a_term_that_stands_for_itself_keeps_the_sources_ending():
    (match,) = Glossary([("space", "Space")]).find(["spaces"], ["s"])
    assert match.translations == ["Spaces"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tsv", "dickes Buch\ttome\ndickes Buch\tvolume\n"),
        ("a.csv", "\ufeffEnglish;German\r\ntome;dickes Buch\r\nvolume;dickes  Buch\r\n"),
        ("2.tbx", TBX.format(root="martif", entry="termEntry", section="langSet", group="tig")),
        ("3.tbx", TBX.format(root="tbx", entry="conceptEntry", section="langSec", group="termSec")),
        ("a.xlsx", [["de", "en"], ["dickes Buch", "tome"], ["dickes Buch", "volume"]]),
    ],
)
def test_each_kind_of_file_gives_the_same_terms(name, text, tmp_path):
    if name.endswith("xlsx"):
        book = openpyxl.Workbook()
        list(map(book.active.append, text))
        book.save(tmp_path / name)
    else:
        (tmp_path / name).write_bytes(text.encode())
    terms = Glossary.read(tmp_path / name, ("de", "en")).terms
    assert terms == {"dickes buch": ["tome", "volume"]}


BOOK, IT, KEPT = {"book": ["Buch"]}, {"it": ["es"]}, {"linux": [""], "git": [""]}


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.csv", "Term,Translation\nbook,Buch", BOOK),
        ("a.csv", "My terms\n\nNo.;Übersetzung;Begriff;Notiz\n1;Buch;book;Substantiv", BOOK),
        ("a.csv", "Source,Term,Translation\nISO 9,book,Buch", BOOK),
        ("a.csv", "Target language,Target term,Source term\nde,Buch,book", BOOK),
        ("a.csv", "Term (de),Term (fr),English term\nBuch,livre,book", BOOK),
        ("a.csv", "Term,English\nBuch,book", BOOK),
        ("a.csv", "German,Translation\nBuch,book", BOOK),
        ("a.tsv", "book\tBuch\ta noun\nit\tes", BOOK | IT),
        ("a.tsv", "Linux\t\ta name\nGit\t\ta name", KEPT),
        ("a.csv", 'Term;Translation\nLinux\nGit\n"a;b"\nbook;Buch', KEPT | BOOK | {"a ; b": [""]}),
        ("a.txt", "book = Buch\nit = es", BOOK | IT),
        ("a.tsv", "it\tes\nlog in\tsich anmelden", IT | {"log in": ["sich anmelden"]}),
        ("a.tsv", "German\tDeutsch\nbook\tBuch", BOOK | {"german": ["Deutsch"]}),
        ("a.tsv", "word\tWort\nbook\tBuch", BOOK | {"word": ["Wort"]}),
        ("a.xlsx", "Linux\nGit", KEPT),
        ("a.xlsx", "Terms\nLinux\nGit", KEPT),
        ("a.jsonl", '{"term": "book", "translation": "Buch"}', BOOK),
        ("a.csv", "French,Spanish\nlivre,libro", "Use a model of its languages"),
        ("a.csv", "en,fr\nbook,livre", "Head the columns Term and Translation"),
        ("a.json", '{"book": "Buch", "it": "es"}', "Give a record a term"),
        ("a.csv", "", "Give a term and its translation"),
    ],
)
def test_glossaries_as_translators_keep_them(name, text, expected, tmp_path):
    if name.endswith("xlsx"):
        book = openpyxl.Workbook()
        list(map(book.active.append, zip(text.split())))
        book.save(tmp_path / name)
    else:
        (tmp_path / name).write_bytes(text.encode())
    if isinstance(expected, dict):
        assert Glossary.read(tmp_path / name, ("en", "de")).terms == expected
    else:
        with pytest.raises(HpbgpuError, match=expected) as error:
            Glossary.read(tmp_path / name, ("en", "de"))
        assert "data." not in str(error.value)


def test_terms_beside_placeholders_and_brackets(raw_model):
    terms = {"%s buch": "%s volume", "buch": "tome", "mann": ".NET"}
    lines = ["der mann sieht %s buch", "die frau (mann) sieht <buch>"]
    first, second = Translator.load(raw_model).translate(lines, glossary=terms)
    assert "the .NET " in first and "%s" in first and "tome" in first
    assert "(.NET)" in second and "<tome>" in second


def test_a_list_of_names_keeps_them_as_written(raw_model, tmp_path):
    (tmp_path / "names.txt").write_text("Koch\nDer Gast\n")
    translator = Translator.load(raw_model, glossary=tmp_path / "names.txt")
    assert translator.translate(["der KOCH sieht das buch ."]) == ["the KOCH sees the book ."]


def test_a_faulty_glossary_is_named(model, tmp_path):
    (tmp_path / "long.tsv").write_text("a\tb\n" + "x" * 501 + "\ty\n")
    with pytest.raises(HpbgpuError, match=r"long\.tsv, line 2.*limit of 500"):
        Translator.load(model, glossary=tmp_path / "long.tsv")
    with pytest.raises(HpbgpuError, match="entry 'a' is not text"):
        Translator.load(model, glossary={"a": 1})


@pytest.mark.parametrize(
    "settings",
    [
        {"reordering": "maxent"},
        {"reordering": "rule"},
        {"system": "phrase"},
        {"preset": "default"},
        {"preset": "fast", "text": "raw", "data": {"alignment": None}},
    ],
    ids=str,
)
def test_the_search_orders_words_around_terms_and_every_hypothesis_keeps_them(
    settings, train, tmp_path
):
    folder = train(tmp_path / "model", **settings)
    (compiled,), (tensors,) = (
        Translator.load(folder, backend=backend).nbest([LINE], 8, links="words", glossary=TERMS)
        for backend in ("compiled", "torch")
    )
    assert all(" elder " in f" {e.text} " and "Holy Writ" in e.text for e in compiled)
    assert re.search("elder.* has bought.* Holy Writ", compiled[0].text)
    assert [e.total for e in tensors] == pytest.approx([e.total for e in compiled], abs=1e-3)
    pairs = {(compiled[0].source[i], compiled[0].target[j]) for i, j in compiled[0].links}
    assert pairs >= {("alte", "elder"), ("mann", "elder"), ("buch", "Holy"), ("buch", "Writ")}


def test_the_language_model_scores_a_terms_words_as_it_scores_a_rules(model):
    translator, line = Translator.load(model), "der mann sieht das buch am bahnhof ."
    ((free,),) = translator.nbest([line], 1)
    ((forced,),) = translator.nbest([line], 1, glossary={"am bahnhof": "at the station"})
    assert forced.text == free.text and forced.features["Unknown"] == [0]
    for name in ("LM", "WordPenalty"):
        np.testing.assert_allclose(forced.features[name], free.features[name], atol=1e-4 + UNIT)


def test_the_model_picks_among_the_allowed_translations(model):
    terms = {"kauft": ["zzz", "sells"]}
    lines = Translator.load(model).translate(["der mann kauft das buch ."], glossary=terms)
    assert lines == ["the man sells the book ."]


def test_every_term_comes_out_once_in_random_lines(raw_model, corpus):
    chance, lines = random.Random(1), (corpus / "test.de").read_text("utf-8").splitlines()
    translator = Translator.load(raw_model)
    for line in [*lines, " ".join(lines * 2)]:
        words = chance.sample(sorted(set(line.split()) - {".", ","}), 3)
        words = [word for word in words if f"{word}n" not in line and not word.endswith("n")]
        terms = {word: f"T{number} of{number}" for number, word in enumerate(words)}
        (translation,) = translator.translate([line], glossary=terms)
        counts = [translation.count(terms[word]) for word in words]
        assert counts == [line.split().count(word) for word in words], translation


def test_terms_work_in_compounds_tags_and_identifiers(raw_model):
    terms = {"koffer": "trunk", "SAP_HANA": "the database", "buch": "tome"}
    lines = ["der mann sieht den fahrradkoffer .", "der mann sieht <b>SAP_HANA</b> /tmp/buch/x"]
    lines.append("der mann sieht die buch-xyz und e-buch .")
    first, second, third = Translator.load(raw_model).translate(lines, glossary=terms)
    assert "bicycle" in first and "trunk" in first
    assert "<b>the database</b>" in second and "/tmp/buch/x" in second
    assert third.count("tome") == 1 and "xyz" in third


def test_a_calls_terms_go_before_the_loaded_ones_and_those_before_the_models(
    train, command, tmp_path
):
    (tmp_path / "terms.tsv").write_text("buch\ttome\nmann\tchap\nsieht\tspots\n")
    folder = train(tmp_path / "m", {"glossary": tmp_path / "terms.tsv"}, reordering="maxent")
    (tmp_path / "terms.tsv").write_text("buch\tvolume\nmann\tfellow\n")
    translator, line = (
        Translator.load(folder, glossary=tmp_path / "terms.tsv"),
        "der mann sieht das buch .",
    )
    assert translator.translate([line], glossary={"mann": "guy"}) == ["the guy spots the volume ."]
    assert Translator.load(folder).translate([line]) == ["the chap spots the tome ."]
    (tmp_path / "in").write_text(line)
    arguments = f"model={folder}", f"input={tmp_path}/in", f"glossary={tmp_path}/terms.tsv"
    assert command("decode", *arguments)[1] == "the fellow spots the volume .\n"
    assert len(re.findall(r"glossary\s+-?\d", command("explain", *arguments)[1])) == 3


@pytest.mark.parametrize("name", ["format-1", "format-2-phrase", "format-2-block", "format-3"])
def test_older_models_take_a_glossary(name):
    translator = Translator.load(ROOT / "tests" / "data" / name)
    (line,) = translator.translate([LINE], glossary=TERMS)
    assert "elder" in line.lower() and "Holy Writ" in line


def test_characters_as_tokens(train, tmp_path):
    folder = train(tmp_path / "m", {"alignment": None}, text="chars", system="phrase")
    (line,) = Translator.load(folder).translate(["das buch buchen"], glossary={"buch": "X Y"})
    assert line.count("X Y") == 1
