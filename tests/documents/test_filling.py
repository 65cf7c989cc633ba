"""Documents come back with their text translated. `shout` stands in for a translator."""

import io
import re
import shutil
import subprocess

import polib
import pytest
from lxml import etree

from hpbgpu import HpbgpuError, Translator
from hpbgpu.documents.base import Request
from hpbgpu.documents.filling.files import fill_file, fill_text

PO = r"""# A template.
msgid ""
msgstr ""
"Project-Id-Version: a 1\n"
"PO-Revision-Date: 2026-01-01 00:00+0000\n"
"Last-Translator: none\n"
"Language-Team: none\n"
"Language: \n"
"MIME-Version: 1.0\n"
"Content-Type: text/plain; charset=CHARSET\n"
"Content-Transfer-Encoding: 8bit\n"
"Plural-Forms: nplurals=INTEGER; plural=EXPRESSION;\n"

#. for translators
#: a.c:1
#, c-format
msgid "%d file"
msgid_plural "%d files"
msgstr[0] ""
msgstr[1] ""

#| msgid "older"
msgctxt "menu"
msgid ""
"  say \"hi\"\n"
"to c:\\d\n"
msgstr ""

msgid "kept"
msgstr "as it was"

#~ msgid "gone"
#~ msgstr ""
"""
OLD_XLIFF = """<?xml version='1.0'?>
<xliff version="1.2" xmlns="urn:oasis:names:tc:xliff:document:1.2">
<file original="a" source-language="en-US" datatype="x"><body>{}</body></file></xliff>"""
STATE = 'state="needs-review-translation" state-qualifier="mt-suggestion"'


def shout(lines):
    return [re.sub(r"<[^>]*>|%d|(\w)", lambda m: m[0].upper() if m[1] else m[0], x) for x in lines]


def filled(document, kind, translate=shout, target="ru"):
    return fill_text(document, kind, Request("doc", ("en", target)), translate)


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        (
            "<p class=a>\n  one\n two <B>three</B>\n</p>",
            "<p class=a>\n  ONE TWO <B>THREE</B>\n</p>",
        ),
        ("a &lt;b&gt; &amp; c<br>d<img alt='e'>", "A &lt;b&gt; &amp; C<br>D<img alt='e'>"),
        (
            "<script>a<b>c</script><pre>d <b>e</b></pre>f",
            "<script>a<b>c</script><pre>d <b>e</b></pre>F",
        ),
        (
            "run <code>ls <i>x</i></code><!-- c --> now",
            "RUN <code>ls <i>x</i></code><!-- c --> NOW",
        ),
        (
            "<p translate=no>a<p>b<i class=notranslate>c</i>",
            "<p translate=no>a<p>B<i class=notranslate>c</i>",
        ),
        (
            "<div translate=no>a<p translate>b</p>c</div>",
            "<div translate=no>a<p translate>B</p>c</div>",
        ),
        ("<b>a <i>b</b> c</i> &lt;g1&gt; <a href=", "<b>A <i>B</b> C</i> &lt;g1&gt; <a href="),
        ("<td>12 &nbsp;</td>", "<td>12 &nbsp;</td>"),
    ],
)
def test_html(document, expected):
    assert filled(document, "html") == expected


def test_a_translation_is_written_as_text_and_markup_survives_any_translator():
    def hostile(lines):
        return ['<script>"x" & ]]>\x01</g1>\\' for _ in lines]

    page = etree.HTML(filled("<p>a <b>b</b></p>", "html", hostile))
    assert [each.tag for each in page.iter()] == ["html", "body", "p", "b"]
    unit = '<trans-unit id="1"><source>a <g id="1">b</g></source></trans-unit>'
    target = etree.XML(filled(OLD_XLIFF.format(unit), "xliff", hostile).encode())[0][0][0][1]
    assert len(target) == 1 and target[0].text.startswith('<script>"x" & ]]>')
    catalog = polib.pofile(filled('msgid "a"\nmsgstr ""', "po", hostile))
    assert [entry.msgstr for entry in catalog] == hostile("a")


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_po(ending, tmp_path):
    result = filled(PO.replace("\n", ending), "po")
    assert result.count("\n") == result.count(ending)
    plural, menu, kept, gone = catalog = polib.pofile(result)
    assert plural.msgstr_plural == {0: "%d FILE", 1: "%d FILES", 2: "%d FILES"}
    assert (plural.flags, plural.comment) == (["fuzzy", "c-format"], "for translators")
    assert (menu.msgstr, menu.msgctxt) == ('  SAY "HI"\nTO C:\\D\n', "menu")
    assert menu.fuzzy and menu.previous_msgid == "older"
    assert (kept.msgstr, kept.fuzzy, gone.obsolete, gone.msgstr) == ("as it was", False, True, "")
    assert catalog.metadata["Language"] == "ru" and filled(result, "po") == result
    if shutil.which("msgfmt"):
        (tmp_path / "a.po").write_bytes(result.encode())
        subprocess.run(["msgfmt", "-c", "--use-fuzzy", "a.po"], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        (
            "\n  <source>a <bpt id='1'>&lt;b></bpt>b<ept id='1'>e</ept><x id='2'/></source>"
            "|<note>n</note>",
            f"\n  <target {STATE}>A <bpt id='1'>&lt;b></bpt>B"
            "<ept id='1'>e</ept><x id='2'/></target>",
        ),
        (
            "<source><![CDATA[a & b]]> <mrk mtype='protected'>c</mrk></source>|<target/>|",
            f"<target {STATE}>A &amp; B <mrk mtype='protected'>c</mrk></target>",
        ),
        ("<source>a</source>|<target state='new'>a</target>|", f"<target {STATE}>A</target>"),
        ("<source>a</source><target state='new'>b</target>|", ""),
        (
            "<source>a b</source><seg-source><mrk mtype='seg' mid='1'>a</mrk> <mrk mtype='seg' "
            "mid='2'>b</mrk></seg-source>|<target><mrk mtype='seg' mid='1'>c</mrk> "
            "<mrk mtype='seg' mid='2'/></target>|",
            f"<target {STATE}><mrk mtype='seg' mid='1'>c</mrk> "
            "<mrk mtype='seg' mid='2'>B</mrk></target>",
        ),
    ],
)
def test_xliff_1(unit, expected):
    """The target takes the place of what stands between bars."""
    frame = OLD_XLIFF.format(
        "<trans-unit id='1'>{}</trans-unit><group translate='no'><trans-unit id='2'>"
        "<source>z</source></trans-unit></group>"
    )
    before, *_, after = unit.split("|")
    document = frame.format(unit.replace("|", ""))
    assert filled(document, "xliff") == frame.format(before + expected + after)


def test_xliff_2():
    frame = (
        "<x:xliff xmlns:x='urn:oasis:names:tc:xliff:document:2.0' srcLang='en'{}><x:file><x:unit>"
    )
    frame += "<x:segment{}><x:source>a <x:pc id='1'>b</x:pc></x:source>{}</x:segment>"
    frame += "<x:ignorable><x:source>c</x:source></x:ignorable></x:unit></x:file></x:xliff>"
    assert filled(frame.format("", " state='initial'", ""), "xliff") == frame.format(
        ' trgLang="ru"',
        ' state="translated" subState="hpbgpu:needs-review"',
        "<x:target>A <x:pc id='1'>B</x:pc></x:target>",
    )


@pytest.mark.parametrize(
    ("kind", "document", "message"),
    [
        ("po", PO.replace("Language: ", "Language: fr"), "to fr, and the model from en to ru"),
        ("po", 'msgid "a"\nb', "line 2: 'b' is not PO"),
        ("xliff", "<xliff>\n<file></xliff>", "line 2: is not well-formed"),
        ("xliff", "<!DOCTYPE a [<!ENTITY b 'c'>]><xliff/>", "declares an entity"),
        ("xliff", "<tmx/>", "is not XLIFF"),
    ],
)
def test_a_faulty_document_is_refused(kind, document, message):
    with pytest.raises(HpbgpuError, match=message):
        filled(document, kind)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_file_keeps_its_encoding(encoding):
    page = "<meta charset=latin-1>\r\n<p>{}</p>"
    stream, request = io.BytesIO(page.format("ä ÿ").encode(encoding)), Request("a", ("en", "de"))
    expected = page.format("Ä Ÿ").encode(encoding, "xmlcharrefreplace")
    assert fill_file(stream, "html", request, shout) == expected


def test_a_model_moves_tags_with_their_words(raw_model, model, command, tmp_path):
    page = "<h1>der mann hat <a href='buch'>das buch</a> gesehen .</h1>\n"
    (tmp_path / "in").write_text(page)
    arguments = f"model={raw_model}", "input_format=html", f"input={tmp_path}/in"
    expected = "<h1>the man has seen <a href='buch'>the book</a> .</h1>\n"
    assert command("decode", *arguments)[1] == expected
    assert "has no place for" in command("decode", *arguments, "nbest.size=2")[2]
    (by_piece,) = Translator.load(model).translate([page], input_format="html")
    assert "<a href='buch'>the book</a>" in by_piece


def test_real_xliff_files_differ_only_in_their_targets(shared):
    for path in (shared / "data" / "documents" / "xliff-en-ja").iterdir():
        whole = path.read_text("utf-8")
        assert filled(whole, "xliff", target="ja") == whole
        emptied = re.sub(r"(?s)<target(/>|[ >].*?</target>)", "", whole)
        result = filled(emptied, "xliff", target="ja")
        assert re.sub(r"(?s)(\n\s*)?<target .*?</target>", "", result) == emptied != result
        for target in etree.XML(result.encode()).iter("{*}target"):
            codes = (
                [(e.tag, e.attrib) for e in side.iter()][1:]
                for side in (target, target.getprevious())
            )
            assert next(codes) == next(codes)
