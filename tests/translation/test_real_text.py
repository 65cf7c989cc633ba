"""Text as people write it, through trained models."""

import re
import shutil
from pathlib import Path

import pytest

import hpbgpu

DATA = Path(__file__).parents[1] / "data/spelling"
SMALL = {"tuner": "none", "align": {"method": "fast_align"}, "threads": 1, "device": "cpu"}
WORDS = {
    "Ein Hund läuft": "A dog runs",
    "Ein Mann sitzt": "A man sits",
    "Ein junger Mann putzt seine Gitarre": "A young man cleans his guitar",
    "Ein großer Hund läuft über die Straße": "A big dog runs across the street",
    "Ein Mann liest im Park": "A man reads in the park",
    "Ein Mann steht auf einem Stein und winkt": "A man stands on a rock and waves",
    "Ein Mann mit einem Hund sitzt": "A man with a dog sits",
    "Die Frau arbeitet mit einem Mann": "The woman works with a man",
    "Der Herr sitzt auf einem Berg": "The gentleman sits on a mountain",
    "Der Mann hat einen Ball und Hunde": "The man has a ball and dogs",
}


def lines(path):
    return path.read_text("utf-8").splitlines()


def trained(folder, pairs, **settings):
    """Each pair is a source, a target and their links."""
    for ending, side in zip(("de", "en", "align"), zip(*pairs, strict=True), strict=True):
        (folder / f"c.{ending}").write_text("\n".join(side) + "\n", "utf-8")
    data = {"train": folder / "c", "source": "de", "target": "en", "alignment": folder / "c.align"}
    hpbgpu.train(model=folder / "m", data=data, **SMALL | settings)
    return hpbgpu.Translator.load(folder / "m", threads=1)


@pytest.fixture(scope="module")
def german(tmp_path_factory):
    pairs = []
    for source, target in WORDS.items():
        links = [(n, n) for n in range(len(source.split()) + 1)]
        if " im " in source:
            links = [*links[:4], (3, 4), (4, 5), (5, 6)]
        pairs.append((f"{source}.", f"{target}.", " ".join(f"{i}-{j}" for i, j in links)))
    folder = tmp_path_factory.mktemp("german")
    return trained(folder, pairs * 6, preset="fast"), folder / "m"


@pytest.mark.parametrize("name", ["de", "fra", "km", "nl", "tur"])
def test_output_is_spelt_as_the_corpus_spells(tmp_path, name):
    prefix = DATA / f"spelling-{name}/train"
    data = {"train": prefix, "source": "en", "target": name}
    hpbgpu.train(model=tmp_path / "m", data=data, preset="fast", **SMALL)
    source, target = (lines(prefix.with_suffix(f".{code}")) for code in ("en", name))
    assert hpbgpu.Translator.load(tmp_path / "m", threads=1).translate(source) == target


def test_turkish_capitals(tmp_path):
    data = {"train": DATA / "capitals-tr/train", "source": "tr", "target": "en"}
    hpbgpu.train(model=tmp_path / "m", data=data, preset="fast", **SMALL)
    found = hpbgpu.Translator.load(tmp_path / "m").translate(lines(DATA / "capitals-tr/input.txt"))
    assert found == ["Light is red.", "light is red.", "THIS DOOR IS OPEN."]


def test_markup(german):
    assert german[0].translate(lines(DATA / "markup.de")) == [
        "The man has %(hund)s and {0:d} and %.2f dogs.",
        'A man with <a href="/x" class="rot">a dog</a> sits.',
        "A dog runs.<br />",
        "A man reads https://de.example.org/wiki/Größe/Hund/Ball in the park.",
        "A man reads example.org/hund/ball in the park.",
        "A man stands <b>on</b> a rock and waves.",
        "A <b>young man</b> cleans his guitar.",
        "\\v 1 A dog runs.",
        "1. A dog runs.",
        "- A dog runs.",
    ]


def test_names_are_copied_and_compounds_are_still_split(german):
    assert german[0].translate([*lines(DATA / "names.de"), "Ein Steinberg."]) == [
        "Gentleman Steinberg sits with Lena Bergmann.",
        "The woman works beim MIT.",
        "A BIG DOG RUNS ACROSS THE STREET.",
        "A big dog runs across the street.",
        "A rock mountain.",
    ]


def test_lists_and_links_count_the_words_as_written(german):
    [listed] = german[0].nbest(
        ["1. Ein <b>Steinberg</b> liest <x a='1'/> im Park."], 5, links="words"
    )
    assert all(re.fullmatch(r"1\. .*<b>.+</b>.*<x a='1'/>.*", each.text) for each in listed)
    best = listed[0]
    assert [(best.source[i], best.target[j]) for i, j in best.links] == [
        *[("Ein", "A"), ("<b>Steinberg</b>", "<b>rock"), ("<b>Steinberg</b>", "mountain</b>")],
        *[("liest", "reads"), ("<x", "<x"), ("im", "in"), ("im", "the"), ("Park.", "park.")],
    ]


def test_a_long_line_keeps_its_spans(german):
    source = " ".join(f"Ein <b>Hund</b> läuft {{{n}}}." for n in range(60))
    assert german[0].translate([source]) == [
        re.sub(r"Ein (.{3})Hund(.{4}) läuft", r"A \1dog\2 runs", source)
    ]


def test_explain_and_export(german, command, tmp_path):
    (tmp_path / "in").write_text("Ein <b>Hund</b> liest %u.\n", "utf-8")
    usual = f"model={german[1]}", f"input={tmp_path / 'in'}"
    assert command("explain", *usual, f"output={tmp_path / 'page.html'}")[0] == 0
    assert "A &lt;b&gt;dog&lt;/b&gt; reads %u." in (tmp_path / "page.html").read_text("utf-8")
    status, _, log = command("export", *usual, f"output={tmp_path / 'moses'}")
    assert status == 0 and "does not put them back" in log


def test_a_damaged_text_part_is_named(german, tmp_path):
    [path] = Path(shutil.copytree(german[1], tmp_path / "m")).glob("parts/text-*/part.json")
    path.write_text(path.read_text("utf-8").replace('"usfm"', '"other"'), "utf-8")
    with pytest.raises(hpbgpu.HpbgpuError, match="is damaged"):
        hpbgpu.Translator.load(tmp_path / "m")


SWAPPING = [
    ("rot von blau", "blue of red", "0-2 1-1 2-0"),
    ("blau von rot", "red of blue", "0-2 1-1 2-0"),
    ("%s von rot", "red of %s", "0-2 1-1 2-0"),
    ("%d von blau", "blue of %d", "0-2 1-1 2-0"),
    ("rot von %s", "%s of red", "0-2 1-1 2-0"),
    ("{a} von {b}", "{b} of {a}", "0-2 1-1 2-0"),
    ("grün %s", "green", "0-0 1-0"),
    ("gelb", "yellow %s", "0-0 0-1"),
]


@pytest.mark.parametrize("system", ["hiero", "phrase"])
def test_the_search_orders_words_around_placeholders_but_keeps_theirs(tmp_path, system):
    translator = trained(tmp_path, SWAPPING * 3, system=system, preset="none")
    source = ["%u von rot", "{x} von {y}"]
    assert translator.translate(source) == ["red of %u", "{y} of {x}"]
    # The search's own tokens, before any slot is filled.
    source = ["%s von %d", "%d rot von %s von ( %s )", "grün %s", "gelb"]
    for listed in translator.nbest(source, 50, links="tokens"):
        for each in listed:
            kept = [[t for t in side if t[0] in "⟦()"] for side in (each.source, each.target)]
            assert kept[0] == kept[1]
            order = [
                i for i, _ in sorted(each.links, key=lambda x: x[1]) if each.source[i] in kept[0]
            ]
            assert order == sorted(order)
    if system == "phrase":
        lattice = "((('rot',1),),(('%(x)s',1),),(('<br/>',1),),)"
        [text] = translator.translate([lattice], input_format="plf")
        assert sorted(text.split()) == ["%(x)s", "<br/>", "red"]
