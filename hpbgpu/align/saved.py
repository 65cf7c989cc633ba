"""An aligner with its vocabularies, and the one zip file that holds them."""

from __future__ import annotations

import json
import re
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

from hpbgpu.align.aligner import Aligner, read_aligner
from hpbgpu.core.errors import DamageError, HpbgpuError, InputError
from hpbgpu.core.folders import replacing
from hpbgpu.text.lines import open_input
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

FORMAT = 2
_DESCRIPTION = "hpbgpu-aligner.json"
_TABLE = re.compile(r"(direct|inverse|part)\.[\w.]+")
# What zipfile and json raise on a damaged file.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    LookupError,
    TypeError,
    ValueError,
)


class SavedAligner(NamedTuple):
    aligner: Aligner
    languages: list[str]
    source_words: Vocabulary
    target_words: Vocabulary


def check_place(path: Path) -> None:
    """Refuse a place where saving an aligner would harm something else."""
    if path.exists() and not _is_aligner(path):
        raise HpbgpuError(f"model={path} exists, and is not an aligner. Name a new file.")


def _is_aligner(path: Path) -> bool:
    # By the first member's name, so that a cut-off aligner can be replaced too.
    if not path.is_file():
        return False
    with open_input(path) as stream:
        return stream.read(30 + len(_DESCRIPTION)).endswith(_DESCRIPTION.encode())


def save_aligner(saved: SavedAligner, path: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, replacing(path) as stream:
        saved.aligner.write(Path(scratch))
        tables = sorted(Path(scratch).iterdir())
        description = {
            "format": FORMAT,
            "method": saved.aligner.method,
            "languages": saved.languages,
            "tables": [table.name for table in tables],
            "words": [side.words[RESERVED:] for side in (saved.source_words, saved.target_words)],
        }
        with zipfile.ZipFile(stream.buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_DESCRIPTION, json.dumps(description))
            for table in tables:
                archive.write(table, table.name)


def load_aligner(path: Path) -> SavedAligner:
    """Read an aligner. The zip's checksums keep damaged tables from Thot, which trusts them."""
    with open_input(path) as stream, tempfile.TemporaryDirectory() as scratch:
        if not _is_aligner(path):
            raise InputError(
                path, None, "is not an aligner. Make one with hpbgpu align data.train=…."
            )
        try:
            with zipfile.ZipFile(stream) as archive:
                description = json.loads(archive.read(_DESCRIPTION))
                if description["format"] > FORMAT:
                    problem = f"has format {description['format']}, and this release reads up to"
                    raise InputError(path, None, f"{problem} {FORMAT}. Upgrade hpbgpu.")
                tables = {
                    n: archive.read(n) for n in filter(_TABLE.fullmatch, description["tables"])
                }
            method, languages = description["method"], description["languages"]
            source, target = map(Vocabulary, description["words"])
        except _DAMAGE as error:
            raise _damaged(path, error) from error
        for name, contents in tables.items():
            Path(scratch, name).write_bytes(contents)
        try:
            return SavedAligner(read_aligner(Path(scratch), method), languages, source, target)
        except (DamageError, RuntimeError) as error:
            raise _damaged(path, error) from error


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(path, None, f"is damaged ({error}). Restore a copy, or train it again.")
