"""Pairs written in each format, by libraries or from the specification, and read back."""

import csv
import io
import json
import zipfile
from xml.sax.saxutils import escape

import openpyxl
import polib


def tmx(body, prolog='<?xml version="1.0"?>\n'):
    return f'{prolog}<tmx version="1.4"><header srclang="de"/><body>\n{body}</body></tmx>\n'


def tu(**segments):
    """`en_GB="…"` is a variant in en-GB. The text is XML."""
    variants = (
        f'<tuv xml:lang="{code.replace("_", "-")}"><seg>{text}</seg></tuv>'
        for code, text in segments.items()
    )
    return f"<tu>{''.join(variants)}</tu>\n"


def xliff1(body, languages='source-language="de" target-language="en"'):
    space = "urn:oasis:names:tc:xliff:document:1.2"
    file = f'<file original="a" datatype="html" {languages}><body>\n{body}</body></file>'
    return f'<xliff version="1.2" xmlns="{space}">{file}</xliff>'


def xliff2(body):
    root = 'xmlns="urn:oasis:names:tc:xliff:document:2.0" srcLang="de" trgLang="en"'
    return f'<xliff version="2.0" {root}><file id="f">\n{body}</file></xliff>'


def sides(source, target):
    return f"<source>{escape(source)}</source><target>{escape(target)}</target>"


def archive(parts):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in parts.items():
            packed.writestr(name, content)
    return stream.getvalue()


def xlsx(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def ods(rows):
    """`rows` is XML, with no prefixes."""
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    content = f'<document-content><table name="A">{rows}</table></document-content>'
    return archive({"mimetype": kind, "content.xml": content})


def ods_row(*cells):
    inner = "".join(f"<table-cell><p>{escape(cell)}</p></table-cell>" for cell in cells)
    return f"<table-row>{inner}</table-row>"


def parquet(records):
    import pyarrow.parquet

    stream = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), stream)
    return stream.getvalue()


def _catalog(pairs):
    catalog = polib.POFile()
    catalog.metadata = {"Language": "en", "Content-Type": "text/plain; charset=UTF-8"}
    catalog.extend(
        polib.POEntry(msgctxt=f"{number:06}", msgid=source, msgstr=target)
        for number, (source, target) in enumerate(pairs)
    )
    return catalog


def _csv(pairs):
    stream = io.StringIO()
    csv.writer(stream).writerows([("German", "English"), *pairs])
    return stream.getvalue()


def _records(pairs):
    return [{"id": n, "translation": {"en": b, "de": a}} for n, (a, b) in enumerate(pairs)]


# Each takes German and English pairs, and gives text or bytes.
WRITERS = {
    "c.tmx": lambda pairs: tmx("".join(tu(en=escape(b), de=escape(a)) for a, b in pairs)),
    "c.xlf": lambda pairs: xliff1("".join(f"<trans-unit>{sides(*p)}</trans-unit>" for p in pairs)),
    "c.xliff": lambda pairs: xliff2(
        "".join(f"<unit><segment>{sides(*pair)}</segment></unit>" for pair in pairs)
    ),
    "c.po": lambda pairs: str(_catalog(pairs)),
    "c.mo": lambda pairs: _catalog(pairs).to_binary(),
    "c.jsonl": lambda pairs: "".join(json.dumps(record) + "\n" for record in _records(pairs)),
    "c.json": lambda pairs: json.dumps(_records(pairs), indent=1, ensure_ascii=False),
    "c.parquet": lambda pairs: parquet(_records(pairs)),
    "c.xlsx": lambda pairs: xlsx(A=[("deu", "eng"), *pairs]),
    "c.ods": lambda pairs: ods("".join(ods_row(*row) for row in [("de", "en"), *pairs])),
    "c.csv": _csv,
}


def saved(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def pairs_in(path, source="de", target="en", columns=None, encoding="utf-8"):
    from hpbgpu.corpus.files import read_parallel

    text = read_parallel(str(path), source, target, encoding, columns)
    return list(zip(text.source, text.targets[0], strict=True))
