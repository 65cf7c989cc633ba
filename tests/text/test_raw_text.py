"""`text=raw` without a decoder: the round trip, and writing any tokens that a search could give."""

import gzip
import re
import unicodedata
from collections import Counter
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpbgpu.text.processors import learn_processor
from tests.support.spans import CORPORA, check_line, processor, spaced
from tests.text.test_spans import LANGUAGE, SPANS

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=80)


def learnt(target, source=None, code="xx"):
    return learn_processor("raw", (source or target, target), (code, code))


TEXTS = {code: processor(code) for code in CORPORA}
WORDS = sorted({word for lines in CORPORA.values() for line in lines for word in line.split()})
PARTS = st.one_of(
    st.sampled_from(
        [*WORDS, *LANGUAGE, "<b>", "</b>", "<i>", "</i>", "1. ", "⟦%s⟧", "THE DOG", "»%s«", "'%u'"]
    ),
    st.sampled_from(["_The", "Do&g", "[b]", "[/b]", "(_O)"]),
    st.sampled_from(SPANS),
    st.sampled_from([*" " * 12, *".,?!\"'()«»-\uffec\uffee\u0301\u200d\u200e\u00adßİıǅ"]),
    st.text(st.characters(codec="utf-8"), max_size=3),
)


@seeded
@given(st.lists(PARTS, max_size=12).map("".join))
def test_any_line_comes_back(line):
    for code in CORPORA:
        check_line(code, line)


@pytest.mark.parametrize("code", CORPORA)
def test_a_corpus_comes_back_with_its_own_spaces(code):
    assert list(map(TEXTS[code].round_trip, CORPORA[code])) == CORPORA[code]


@pytest.mark.parametrize("name", ["es-bzd/bzd", "es-hch/hch", "en-de-messages/de", "hi-en/hi"])
def test_real_lines_come_back(shared, name):
    folder, code = name.split("/")
    text = gzip.decompress((shared / f"data/raw/{folder}/train.{code}.gz").read_bytes()).decode()
    lines = unicodedata.normalize("NFC", text).split("\n")[::25]
    assert [spaced(line) for line in map(learnt(lines).round_trip, lines)] == list(
        map(spaced, lines)
    )


@st.composite
def marked_lines(draw, depth=0):
    """Well-formed XML, with spans that each say their number."""
    leaves = st.sampled_from(
        ["dog", "saw", ",", "&amp;", "%s", "%d", "{#}", "a#.example/x", "--o#"]
    )
    parts = []
    for _ in range(draw(st.integers(1, 4))):
        name = draw(st.sampled_from(["", "", "b", "g", "br"][: 5 if depth < 3 else 1]))
        if name in ("b", "g"):
            parts.append(f'<{name} id="#">{draw(marked_lines(depth + 1))}</{name}>')
        else:
            parts.append("<br/>" if name else draw(leaves))
    line, numbers = " ".join(parts), iter(range(1000))
    return line if depth else re.sub("#", lambda _: str(next(numbers)), line)


def ancestors(line):
    def walk(node, path):
        yield from [(node.get("id"), node.tag, path)]
        for child in node:
            yield from walk(child, (*path, node.get("id")))

    return Counter(walk(ElementTree.fromstring(f"<r>{line}</r>"), ()))


@seeded
@given(marked_lines(), st.data())
def test_every_span_comes_out_once_whatever_the_search_gives(line, data):
    text = TEXTS["en"]
    read = text.read(line)
    offered = st.sampled_from([*read.tokens, "⟦%s⟧", "⟦value⟧", "cat", "<", "&", "(", '"￭'])
    tokens = data.draw(st.lists(offered, max_size=len(read.tokens) + 3))
    places = [st.integers(0, max(len(side) - 1, 0)) for side in (read.tokens, tokens)]
    links = data.draw(st.sets(st.tuples(*places), max_size=20)) if tokens and read.tokens else ()
    output = text.write(tokens, read, sorted(links)).text
    free, ordered = r"\{\d+\}|a\d+\.example/x|<[^>]+>", [r"%[sd]", r"--o\d+"]
    if "<" in line or "&" in line:
        assert ancestors(output) == ancestors(line)
        assert Counter(re.findall(free, output)) == Counter(re.findall(free, line))
    assert [re.findall(each, output) for each in ordered] == [re.findall(e, line) for e in ordered]
    assert "⟦" not in output and "(" not in output


def written(line, tokens, links, text=TEXTS["en"]):
    pairs = [tuple(map(int, link.split("-"))) for link in links.split()]
    return text.write(tokens.split(), text.read(line), pairs).text


@pytest.mark.parametrize(
    ("line", "tokens", "links", "output"),
    [
        ("a <b>x y</b> z.", "Z Y X A .", "0-3 1-2 2-1 3-0 4-4", "Z <b>Y X</b> A."),
        ("<b>x <i>y</i></b> z", "Z Y X", "0-2 1-1 2-0", "Z <b><i>Y</i> X</b>"),
        ("a <b>x</b> z", "A X Z", "0-0 2-2", "A <b>X</b> Z"),
        ("a --all", "A ￭-￭ ⟦option⟧", "0-0 1-2", "A --all"),
        ("<li>x</li><li>y</li>", "X Y", "0-0 1-1", "<li>X</li><li>Y</li>"),
        ("  1. x y<br/>", "Y X", "0-1 1-0", "  1. Y X<br/>"),
        ("x.<br>y z", "X . Z Y", "0-0 1-1 2-3 3-2", "X.<br>Z Y"),
        ("{a} of {b}", "⟦value⟧ ⟦value⟧", "0-1 2-0", "{b} {a}"),
        ("%s of %d", "⟦%d⟧ X ⟦%s⟧", "0-2 2-0", "%s X %d"),
        ("--all x", "⟦option⟧ ￭-￭ X", "0-0 1-2", "--all X"),
        ("x %dMB", "X ⟦%d⟧ MB", "0-0 1-1 2-2", "X %dMB"),
        ('a "x y" z', "A „￭ X Y Z", "0-0 1-1 2-2 3-3 5-4", "A „X Y“ Z"),
        ('a "x" z', "A X ￭« Z", "0-0 2-1 3-2 4-3", "A »X« Z"),
        ('a "x"', "A »￭ X ￭'", "0-0 1-1 2-2 3-3", "A »X«"),
        ("a x", "A ( X", "0-0 1-2", "A X"),
        ("a x", "A ￭' X", "0-0 1-2", "A' X"),
        ("a [b]x y[/b] z", "Z Y X A", "0-3 1-2 2-1 3-0", "Z [b]Y X[/b] A"),
        ("_Open file", "Datei öffnen", "0-1 1-0", "Datei _öffnen"),
        ("Sa&ve all", "alles verwahren", "0-1 1-0", "Alles &verwahren"),
        ("От_крыть", "unlock", "0-0", "_Unlock"),
        ("&Open...", "打开 ￭...", "0-0 1-1", "打开(&O)..."),
        ("Ba_r", "Bar", "", "Ba_r"),
        ("A (x?) y", "A ( x ? ) y", "", "A (x?) y"),
        ("A x. Y", "A x . y", "", "A x. Y"),
        ('a "x', 'A "￭ X', "0-0 1-1 2-2", 'A "X'),
    ],
)
def test_spans_and_pairs_follow_the_links(line, tokens, links, output):
    assert written(line, tokens, links) == output


def test_a_menu_key_leaves_its_word_and_other_marks_stay():
    read = TEXTS["en"].source_tokens
    assert read("The d&og") != read("The dog") == read("T_he dog") == read("The &dog")
    assert read("The dog(&D)") == read("The dog")
    assert all("".join(read(line)).count("_") for line in ("_exit failed", "_Dog _Cat"))
    assert all("&" in "".join(read(line)) for line in ("The AT&T", "The R&D", "The &amp;"))
    assert read("🇩🇪🇫🇷") == ["🇩🇪", "￭🇫🇷"]


def test_a_line_gets_the_quotes_of_its_kind_of_text():
    source = ['no table "x"', 'no branch "x"'] * 20
    text = learnt(["keine Tabelle »x«", "kein Zweig „x“"] * 20, source)
    mixed, nested = "»￭ x ￭« y „￭ x ￭“", "»￭ x „￭ y ￭“ x ￭«"
    assert written('no table "x" y "x"', mixed, "", text) == "»x« y »x«"
    assert written('no branch "x" y "x"', mixed, "", text) == "„x“ y „x“"
    assert written("no branch \"x\" y 'x'", mixed, "", text) == "»x« y „x“"
    assert written('no branch "x"', nested, "", text) == "»x „y“ x«"


def test_untidy_input_gives_the_tokens_of_tidy_input():
    text, untidy = TEXTS["en"], "\u200eAnna  sa\u00adid\u00a0“it’s\u200b５%”. \u2028"
    assert text.source_tokens(untidy) == text.source_tokens('Anna said "it\'s 5%".')


def test_no_break_spaces_all_over_a_corpus_are_not_its_spelling():
    lines = [line.replace(" ", "\u00a0") for line in CORPORA["en"]]
    assert list(map(learnt(lines).round_trip, lines)) == CORPORA["en"]


def test_clitics_abbreviations_and_letters_are_learnt():
    french = learnt(["l'eau et l'air et l'or", "eau air or", "M. Roux et M. Blanc"] * 2)
    assert " ".join(french.target_tokens("l'ami d'Éva et M. Noir.")) == "l'￭ ami d'Éva et M. Noir ."
    assert TEXTS["hch"].target_tokens("'ik+, a+b") == ["'ik+", ",", "a+b"]
    assert len(TEXTS["en"].target_tokens("a+b")) == 3
    assert TEXTS["en"].target_tokens("Ինչպե՞ս է") == ["Ինչպե՞ս", "է"]  # the question mark is inside


@pytest.mark.parametrize("code", ["tr", "tur", "tr-TR", "tur_Latn"])
def test_any_code_of_a_language_tells_what_its_corpus_cannot(code):
    assert learnt(["Bu iyi."], code=code).target_text(["iyi"]) == "İyi"
    assert learnt(["Bu iyi."], code="en").target_text(["iyi"]) == "Iyi"


def test_capitals_find_their_words():
    text = learnt(["Die große Straße mit der οδός, der école und mit Glück."])
    assert text.source_tokens("GROSSE STRASSE ΟΔΟΣ ECOLE") == ["große", "Straße", "οδός", "école"]
    assert text.source_tokens("mit der STRASSE beim MIT") == ["mit", "der", "Straße", "beim", "MIT"]
    assert written("mit der STRASSE", "mit der οδός", "2-2", text) == "mit der ΟΔΟΣ"


def test_the_corpus_can_overrule_the_inputs_case():
    capitals = learnt(["Ein Hund ist ein Tier"] * 20, ["a dog runs", "A dog runs"] * 10)
    assert written("a dog", "ein Hund", "", capitals) == "Ein Hund"
    target = ["Ein Hund ist ein Tier", "git ist git"] * 40
    text = learnt(target, ["It runs"] * 80)
    assert [written("It runs", word, "", text) for word in ("git", "ein")] == ["git", "Ein"]
    assert written("it runs", "ein Hund", "", text) == "ein Hund"
