"""Each format gives the pairs that were written, however the file was saved."""

import codecs
import datetime
import gzip
import io
import random
import zipfile
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.corpus.files import read_parallel
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.table import read_units
from hpbgpu.text.lines import normalise
from tests.support.documents import (
    WRITERS,
    archive,
    ods,
    ods_row,
    pairs_in,
    parquet,
    saved,
    sides,
    tmx,
    tu,
    xliff1,
    xliff2,
    xlsx,
)

PAIRS = [
    ("Die Brücke, <b> & %s.", 'The "bridge"; <b> & %s.'),
    ("C:\\neu 日本語 😀", "C:\\new it's"),
    ("nan", "no"),
]
TEXTS = [name for name in WRITERS if name[2:] not in ("mo", "parquet", "xlsx", "ods")]
SAVINGS = {
    "Windows": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def read(tmp_path):
    return lambda name, content, *more, **options: pairs_in(
        saved(tmp_path, name, content), *more, **options
    )


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_read_either_way_round_by_any_name(tmp_path, name):
    path = saved(tmp_path, name, WRITERS[name](PAIRS))
    assert pairs_in(path) == pairs_in(tmp_path / "c", "ger", "English") == PAIRS
    assert pairs_in(path, "eng_Latn", "de-AT") == [pair[::-1] for pair in PAIRS]
    assert pairs_in(saved(tmp_path, f"D{name}.gz", gzip.compress(path.read_bytes()))) == PAIRS
    assert pairs_in(path.rename(tmp_path / "no ending")) == PAIRS


@pytest.mark.parametrize("name", WRITERS)
def test_other_languages_are_refused(read, name):
    with pytest.raises(InputError, match=r"data\.(source|columns)"):
        read(name, WRITERS[name](PAIRS), "fr", "es")


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("saving", SAVINGS)
def test_however_text_was_saved(read, name, saving):
    assert read(name, SAVINGS[saving](WRITERS[name](PAIRS).replace("\r\n", "\n"))) == PAIRS


WORD = st.text("aZ0ßé́\u0301日😀\u200b#%=[]{}>\"',;\\<&|", min_size=1, max_size=6)
LINE = st.lists(WORD, max_size=3).map(lambda words: normalise(" ".join(["w", *words])))


@pytest.mark.parametrize("name", [*TEXTS, "c.mo"])
@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(pairs=st.lists(st.tuples(LINE, LINE), min_size=1, max_size=3))
def test_any_text_round_trips(tmp_path_factory, name, pairs):
    assert pairs_in(saved(tmp_path_factory.getbasetemp(), name, WRITERS[name](pairs))) == pairs


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_pairs_or_our_error(tmp_path, name):
    chance, refused = random.Random(name), 0
    whole = saved(tmp_path, name, WRITERS[name](PAIRS)).read_bytes()
    for _ in range(40):
        at = chance.randrange(len(whole))
        rest = chance.choice([b"", chance.randbytes(1) + whole[at + 1 :], whole[at + 9 :]])
        try:
            assert pairs_in(saved(tmp_path, name, whole[:at] + rest))
        except HpbgpuError as error:
            assert name in str(error)
            refused += 1
    assert refused


def test_tmx_keeps_words_and_values_and_drops_formatting(read):
    bold = '<bpt i="1">&lt;b></bpt>gro<![CDATA[ß]]><ept i="1">&lt;/b></ept>'
    units = [
        tu(de=f"Sehr {bold}.", fr="Très", en="Very <hi>big</hi>."),
        tu(de="Hallo <ph>%s</ph>,\n\t\tdu<ph>&lt;br/></ph>da", en="a&#11;b"),
        tu(de="allein"),
        '<tu><note>x</note><tuv lang="DE"><seg>alt</seg></tuv><tuv lang="EN"><seg>old</seg></tuv>'
        "</tu>",
    ]
    assert read("c.tmx", tmx("".join(units))) == [
        ("Sehr groß.", "Very big."),
        ("Hallo %s, du da", "a b"),
        ("alt", "old"),
    ]


def test_tmx_asks_which_variety(read):
    memory = tmx(tu(de="Farbe", en_US="color", en_GB="colour") + tu(de="grau", en_US="gray"))
    assert read("c.tmx", memory, "de", "en-GB") == [("Farbe", "colour")]
    with pytest.raises(InputError, match="line 3: has both en-US and en-GB"):
        read("c.tmx", memory)


def test_a_stated_encoding_is_heeded(read):
    prolog = '<?xml version="1.0" encoding="windows-1252"?>'
    assert read("c.tmx", tmx(tu(de="5 €", en="é"), prolog).encode("cp1252")) == [("5 €", "é")]
    header = 'msgid ""\nmsgstr "Content-Type: text/plain; charset=Shift_JIS\\n"\n'
    catalog = (header + 'msgid "Tabelle"\nmsgstr "表"').encode("shift_jis")  # it ends in \
    assert read("c.po", catalog, "de", "ja") == [("Tabelle", "表")]


def test_xliff_1_gives_finished_segments(read):
    def marked(*texts):
        return " ".join(f'<mrk mtype="seg" mid="{n}">{text}</mrk>' for n, text in enumerate(texts))

    body = f"""
        <group><trans-unit><source>Ja. Nein.</source><seg-source>{marked("Ja.", "Nein.")}
        </seg-source><target>{marked("Yes.", "No.")}</target></trans-unit></group>
        <trans-unit><source><g id="1">Hallo</g> <x equiv-text="{{name}}"/></source>
        <target>Hi <x equiv-text="{{name}}"/></target><alt-trans>{sides("a", "b")}</alt-trans>
        </trans-unit>
        <group translate="no"><trans-unit>{sides("GmbH", "GmbH")}</trans-unit></group>
        <trans-unit><source><mrk mtype="protected">ID</mrk></source><target>ID</target></trans-unit>
        <trans-unit><source>neu</source><target state="new">neu</target></trans-unit>
        <trans-unit><source>offen</source><alt-trans>{sides("a", "b")}</alt-trans></trans-unit>"""
    expected = [("Ja.", "Yes."), ("Nein.", "No."), ("Hallo {name}", "Hi {name}")]
    assert read("c.xlf", xliff1(body)) == expected


def test_xliff_2_gives_finished_segments(read):
    body = f"""<unit><originalData><data id="d">%d</data></originalData>
        <m:matches xmlns:m="urn:m"><m:match>{sides("a", "b")}</m:match></m:matches>
        <segment><source><ph dataRef="d"/> <pc id="1">Tage</pc></source>
        <target><ph dataRef="d"/><cp hex="0009"/>days</target></segment>
        <ignorable>{sides("-", "-")}</ignorable>
        <segment state="initial">{sides("neu", "neu")}</segment></unit>"""
    assert read("c.xlf", xliff2(body)) == [("%d Tage", "%d days")]


CATALOG = r"""# A comment.
#, fuzzy
msgid ""
msgstr ""
"Language: de_AT\n"
"Plural-Forms: nplurals=2; plural=n==1 ? 1 : 0;\n"

msgctxt "menu"
msgid "Open "
"\"it\"\n"
msgstr "\303\226ffnen"

#, c-format, fuzzy
#| msgid "Old"
msgid "Draft"
msgstr "Falsch"

msgid "%d day"
msgid_plural "%d days"
msgstr[0] "%d Tage"
msgstr[1] "%d Tag"

msgid "Untranslated"
msgstr ""

#~ msgid "Gone"
#~ msgstr "Weg"
"""


def test_po_gives_finished_messages_and_counts_the_rest(tmp_path, caplog):
    path = saved(tmp_path, "c.po", CATALOG)
    expected = [('Open "it"', "Öffnen"), ("%d days", "%d Tage"), ("%d day", "%d Tag")]
    assert pairs_in(path, "en", "de") == expected
    assert "left out 2 of 5 units that have no finished translation (line 15, 23)" in caplog.text
    units = list(read_units(path, Request("c.po", ("en", "de"))))
    assert units[-1] == Unit(23, "Untranslated", ())
    with pytest.raises(InputError, match=r"line 15: .* is not PO"):
        pairs_in(saved(tmp_path, "c.po", CATALOG.replace('"Draft"', '"Draft')), "en", "de")


@pytest.mark.parametrize(
    "record",
    [
        '{"text_de": "ja", "text_en": "yes", "id": 1}',
        '{"source": "ja", "target": "yes", "source_url": "x"}',
        '{"src_lang": "en", "tgt_lang": "de", "src": "yes", "tgt": "ja"}',
        '{"translation": {"language": ["en", "fr", "de"], "translation": ["yes", "oui", "ja"]}}',
    ],
)
def test_layouts_of_records(read, record):
    assert read("c.jsonl", f"{record}\n\n{record}") == [("ja", "yes")] * 2


def test_parquet_leaves_other_columns_alone(read):
    import pyarrow.parquet

    never = pyarrow.array([2**62], pyarrow.timestamp("us"))  # past Python's year 9999
    inner = pyarrow.StructArray.from_arrays([["ja"], never, ["yes"]], ["de", "seen", "en"])
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({"update": inner, "at": never}), stream)
    assert read("c.parquet", stream.getvalue()) == [("ja", "yes")]
    assert read("c.parquet", parquet([{"de": "ja", "wav": b"\xff", "en": "yes"}])) == [
        ("ja", "yes")
    ]


def test_a_workbook_as_people_keep_it(tmp_path, caplog):
    day = datetime.datetime(2020, 1, 2)
    first = [
        ["Glossary"],
        [],
        ["No", "English", "German"],
        [1, "yes", "ja", "check!"],
        [2, 1.5, day],
    ]
    book = xlsx(A=first, Notes=[["by", "me", "today"]], B=[["de", "en"], ["a_x000D_\nb", "#N/A"]])
    text = read_parallel(str(saved(tmp_path, "c.xlsx", book)), "de", "en", "utf-8")
    assert (text.source, text.targets) == (["ja", "2020-01-02", "a b"], [["yes", "1.5", ""]])
    assert text.lines_of(range(3)) == "A:4, A:5, B:2"
    assert "left out the sheets 'Notes'" in caplog.text


def test_a_workbook_may_list_shared_strings_that_it_lacks(read):
    def cells(*texts):
        return "".join(f'<c t="inlineStr"><is><t>{text}</t></is></c>' for text in texts)

    with zipfile.ZipFile(io.BytesIO(xlsx(A=[]))) as book:
        parts = {name: book.read(name) for name in book.namelist() if "sharedStr" not in name}
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = f'<worksheet xmlns="{space}"><sheetData><row>{cells("ja", "yes")}</row></sheetData>'
    parts["xl/worksheets/sheet1.xml"] = sheet + "</worksheet>"
    assert read("c.xlsx", archive(parts)) == [("ja", "yes")]


def test_ods_repeats_cells_and_rows(read):
    twice = '<table-cell number-columns-repeated="2"><p>a<s/>b</p><p>c</p></table-cell>'
    rest = '<table-row number-rows-repeated="1048000"><table-cell/></table-row>'
    rows = f'{ods_row("de", "en")}<table-row number-rows-repeated="2">{twice}</table-row>{rest}'
    assert read("c.ods", ods(rows)) == [("a b c", "a b c")] * 2


def test_a_folder_is_its_documents_in_these_languages(tmp_path):
    (tmp_path / "all/sub").mkdir(parents=True)
    saved(tmp_path, "all/a.tmx", WRITERS["c.tmx"](PAIRS[:1]))
    saved(tmp_path, "all/b.tmx", tmx(tu(fr="oui", es="sí")))
    saved(tmp_path, "all/sub/c.po", WRITERS["c.po"](PAIRS[1:]))
    saved(tmp_path, "all/sub/c.mo", WRITERS["c.mo"](PAIRS[1:]))
    saved(tmp_path, "all/README.txt", "Our files")
    assert pairs_in(tmp_path / "all") == PAIRS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("c.xls", b"\xd0\xcf\x11\xe0" + bytes(20), "old or password-protected"),
        ("c.xlsb", archive({"[Content_Types].xml": "", "xl/workbook.bin": ""}), "binary workbook"),
        ("c.ods", archive({"META-INF/manifest.xml": "<encryption-data/>"}), "has a password"),
        ("c.zip", archive({"c.tmx": ""}), "is an archive. Unpack it"),
        ("c.xml", '<?xml version="1.0"?><corpus/>', "not TMX, XLIFF or TBX"),
        ("c.tmx", tmx(tu(de="a", en="b") + tu(de="a & b", en="c")), "line 4: is not well-formed"),
        ("c.jsonl", '{"de": "a", "en": "b"}\n{"de": "a"', "line 2: .*not valid JSON"),
        ("c.jsonl", '{"de": "\\ud83d", "en": "b"}', "line 1: holds half of a surrogate"),
        ("c.pot", 'msgid "a"\nmsgstr ""', "Give a translated file"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("c.") else "",
)
def test_what_cannot_be_read_is_named(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content)


def test_real_xliff_files_give_each_marked_segment(shared):
    folder = shared / "data/documents/xliff-en-ja"
    trees = map(ElementTree.parse, sorted(folder.iterdir()))
    marks = [mark for tree in trees for mark in tree.findall(".//{*}target//{*}mrk[@mid]")]
    pairs = pairs_in(folder, "en", "ja")
    marks = [mark for mark in marks if "".join(mark.itertext()).strip()]
    plain = [mark.text.strip() for mark in marks if not len(mark)]
    assert len(pairs) == len(marks) and set(plain) <= {target for _, target in pairs}
