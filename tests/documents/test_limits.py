"""Hostile and huge files, read in a process whose memory and time are capped."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile

import pytest

from hpbgpu.core.errors import InputError
from tests.conftest import ROOT
from tests.support.documents import archive, ods, pairs_in, saved, tmx, tu, xliff1, xlsx

# Reads each file named, with 400 MB more than its imports take, and 20 s of CPU for all.
CAPPED = """
import resource, sys
from pathlib import Path
from hpbgpu.core.errors import InputError
from hpbgpu.documents import base, table, tmx, xlsx

used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (400 << 20),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for name in sys.argv[1:]:
    try:
        said = sum(1 for _ in table.read_units(Path(name), base.Request(name, ("de", "en"))))
    except InputError as error:
        said = error.problem
    print(said, flush=True)
"""
LONG = "word " * 500_000
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


def workbook_with(part, content):
    with zipfile.ZipFile(io.BytesIO(xlsx(A=[["de", "en"], ["ja", "yes"]]))) as book:
        return archive({name: book.read(name) for name in book.namelist()} | {part: content})


def gigabyte_after(start):
    return gzip.compress(start.encode()) + gzip.compress(b" " * (1 << 20)) * 1024


def overlapping_strings():
    """An MO file whose 4,000 strings are all one megabyte."""
    tables = struct.pack("<2I", 1 << 20, 28) * 4000
    return struct.pack("<7I", 0x950412DE, 0, 2000, 28, 16028, 0, 0) + tables + b"a" * (1 << 20)


def cases():
    laughs = f'<!DOCTYPE tmx [<!ENTITY e0 "ha">{LAUGHS}]>'
    sheet, unit = "xl/worksheets/sheet1.xml", "over the limit of 2,000,000 characters"
    repeated = '<table-row number-rows-repeated="999999999"><table-cell><p>a</p></table-cell>'
    return {
        "laughs.tmx": (tmx(tu(de="&e10;", en="a"), laughs), "entities are never loaded"),
        "laughs.xlsx": (workbook_with(sheet, f"{laughs}<a>&e10;</a>"), "entities are never"),
        "deep.tmx": (tmx(tu(de="<hi>" * 100_000, en="a")), "over 100 deep"),
        "deep.xlf": (xliff1("<group>" * 100_000), "over 100 deep"),
        "deep.xlsx": (workbook_with("xl/styles.xml", "<a>" * 100_000), "over 100 deep"),
        "deep.jsonl": ('{"a":' * 100_000, "over 100 deep"),
        "long.tmx": (tmx(tu(de=LONG, en="a")), unit),
        "long.xlf": (xliff1(f"<![CDATA[{5 * LONG}]]>"), "over the limit of 10 MB"),
        "long.po": ('msgid ""\n' + '"word word"\n' * 250_000, unit),
        "long.jsonl": (json.dumps({"de": LONG, "en": "a"}), unit),
        "wide.jsonl": (json.dumps(dict.fromkeys(range(2000), "a")), "over 1,024 different"),
        "bomb.jsonl.gz": (gigabyte_after("{}"), "over 400 times its size"),
        "bomb.tsv.gz": (gigabyte_after("a\tb\n"), "over 400 times its size"),
        "bomb.xlsx": (workbook_with(sheet, b" " * (70 << 20)), "over 400 times its size"),
        "bomb.mo": (overlapping_strings(), "over 400 times its size"),
        "bomb.ods": (ods(repeated + "</table-row>"), "over 1,048,576 rows"),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps a process's memory")
def test_past_a_limit_comes_a_quick_refusal(tmp_path):
    expected = cases()
    paths = [saved(tmp_path, name, content) for name, (content, _) in expected.items()]
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for (name, (_, problem)), said in zip(expected.items(), done.stdout.splitlines(), strict=True):
        assert problem in said, name


def test_xml_loads_nothing_from_outside(tmp_path):
    secret = saved(tmp_path, "secret", "the secret").as_uri()
    dtd = saved(tmp_path, "tmx.dtd", '<!ENTITY x "from the DTD">').as_uri()
    include = f'<i:include xmlns:i="http://www.w3.org/2001/XInclude" href="{secret}" parse="text"/>'

    def read(text, prolog):
        return pairs_in(saved(tmp_path, "c.tmx", tmx(tu(de=text, en="b"), prolog)))

    assert read(f"a{include}", f'<!DOCTYPE tmx SYSTEM "{dtd}">') == [("a", "b")]
    with pytest.raises(InputError, match="not well-formed"):
        read("a&x;", f'<!DOCTYPE tmx SYSTEM "{dtd}">')
    with pytest.raises(InputError, match="line 2: declares an entity"):
        read("&x;", f'<!DOCTYPE tmx [\n<!ENTITY x SYSTEM "{secret}">]>')


def test_a_unit_near_the_limits_is_read(tmp_path):
    text = "<hi>" * 90 + LONG[:900_000] + "</hi>" * 90
    [(source, target)] = pairs_in(saved(tmp_path, "c.tmx", tmx(tu(de=text, en=text))))
    assert source == target == LONG[:899_999]
