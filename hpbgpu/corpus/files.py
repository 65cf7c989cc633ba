"""Finding and reading the files of a parallel corpus."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import count, takewhile
from pathlib import Path

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.streaming.workspace import IN_MEMORY, Workspace
from hpbgpu.corpus.collecting import collect
from hpbgpu.corpus.parallel import Lines, Parallel, ParallelText
from hpbgpu.corpus.stored_lines import StoredLines
from hpbgpu.documents.base import Request
from hpbgpu.documents.table import ENDINGS, FORMATS, ending_of
from hpbgpu.text.languages import best_matches
from hpbgpu.text.lines import COMPRESSED_ENDINGS, read_blocks, read_lines, skip_long_lines

# Tables come first. In a folder, files with these endings are as likely to be anything else.
_FIRST_ENDINGS = ("", *FORMATS[-1].endings)
_NOT_IN_FOLDERS = (".txt", ".json")


def read_parallel(
    prefix: str,
    source: str,
    target: str,
    encoding: str,
    columns: str | None = None,
    by_line: bool = False,
) -> ParallelText:
    """`stream_parallel`, for a text that is small enough to be lists."""
    return stream_parallel(prefix, source, target, encoding, columns, by_line=by_line).in_memory()


def stream_parallel(
    prefix: str,
    source: str,
    target: str,
    encoding: str,
    columns: str | None = None,
    space: Workspace = IN_MEMORY,
    by_line: bool = False,
) -> Parallel[StoredLines]:
    """`PREFIX.source` and `PREFIX.target`, or several references from `PREFIX.target.0` on.

    Failing that, `PREFIX` is one file that holds both sides, or a folder of such files.
    """

    def read(path: Path) -> StoredLines:
        return StoredLines(read_blocks(path, encoding, skip_long_lines), space)

    if source == target:
        raise HpbgpuError(
            f"The source and the target are both {source}. Give each side its own ending, "
            "as in data.source=old data.target=new."
        )
    if not _find([f"{prefix}.{source}"]) and (found := _documents(prefix, source, target)):
        request = Request(prefix, (source, target), encoding, columns, by_line=by_line)
        return collect(*found, request, space)
    names = _side_name(prefix, source, target), _side_name(prefix, target, source)
    if not (path := _find([names[0]])):
        raise _missing(names[0])
    lines = read(path)
    if not filled_length(lines):
        raise InputError(path, None, "is empty. Give one sentence a line.")
    references = _references(names[1], str(path), lines, read)
    return Parallel(str(path), lines, [side.resized(len(lines)) for side in references])


def _documents(prefix: str, source: str, target: str) -> tuple[Path, list[Path]] | None:
    """A file with both sides, or a folder, and the files to read."""
    # With Moldavian as the target, PREFIX.mo is one side.
    endings = [ending for ending in (*_FIRST_ENDINGS, *ENDINGS) if ending != f".{target}"]
    if path := _find(prefix + ending for ending in endings):
        if {f".{source}", f".{target}"} & set(path.suffixes):
            ending = f".{source}" if f".{source}" in path.suffixes else f".{target}"
            shared, _, rest = prefix.rpartition(ending)
            has_sides = _find([f"{shared}.{source}"]) and _find([f"{shared}.{target}"])
            if has_sides and (rest in ("", *COMPRESSED_ENDINGS) or ending_of(path) not in ENDINGS):
                raise InputError(path, None, f"is one side only. Leave off the ending: {shared}")
        return path, [path]
    folder = Path(prefix).expanduser()
    paths = [
        path
        for path in sorted(folder.rglob("*") if folder.is_dir() else ())
        if ending_of(path) in ENDINGS and ending_of(path) not in _NOT_IN_FOLDERS
        # Hidden files, and those that Excel keeps beside an open workbook.
        if not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        if path.is_file()
    ]
    compiled = {path.with_suffix(".mo") for path in paths if path.suffix == ".po"}
    return (folder, [path for path in paths if path not in compiled]) if paths else None


def _side_name(prefix: str, code: str, other: str) -> str:
    """`PREFIX.code`, or failing that the one file whose ending names the language: `PREFIX.deu`."""
    name, stem = f"{prefix}.{code}", Path(prefix + ".").expanduser()
    if _find([name, f"{name}.0"]) or not stem.parent.is_dir():
        return name
    siblings = (path.name for path in stem.parent.iterdir() if path.name.startswith(stem.name))
    endings = sorted({sibling[len(stem.name) :].partition(".")[0] for sibling in siblings})
    fitting = set(best_matches(code, endings)) - set(best_matches(other, endings))
    return f"{prefix}.{endings[fitting.pop()]}" if len(fitting) == 1 else name


def read_references(
    name: str, partner: str, lines: Sequence[str], encoding: str
) -> list[list[str]]:
    """The file `name`, or else `name.0`, `name.1`, …, each as long as `partner`'s `lines`."""
    found = _references(name, partner, lines, lambda p: read_lines(p, encoding, skip_long_lines))
    return [side[: len(lines)] + [""] * (len(lines) - len(side)) for side in found]


def _references(
    name: str, partner: str, lines: Sequence[str], read: Callable[[Path], Lines]
) -> list[Lines]:
    single = _find([name])
    numbered = takewhile(bool, (_find([f"{name}.{number}"]) for number in count()))
    paths = [single] if single else [path for path in numbered if path]
    if not paths:
        raise _missing(name)
    references = []
    for path in paths:
        reference = read(path)
        # Blank lines at the end of one file can't put the pairs out of step.
        if max(filled_length(lines), filled_length(reference)) > min(len(lines), len(reference)):
            raise HpbgpuError(
                f"{partner} has {len(lines)} lines, but {path} has {len(reference)}. "
                "Each line of one must translate the same line of the other."
            )
        references.append(reference)
    return references


def filled_length(lines: Sequence[str]) -> int:
    """The number of lines, less blank ones at the end."""
    return next((end for end in range(len(lines), 0, -1) if lines[end - 1].strip()), 0)


def _find(names: Iterable[str]) -> Path | None:
    endings = "", *COMPRESSED_ENDINGS
    paths = (Path(name + ending).expanduser() for name in names for ending in endings)
    return next((path for path in paths if path.exists() and not path.is_dir()), None)


def _missing(name: str) -> InputError:
    return InputError(
        name, None, "there is no such file, plain or .gz. Check the path and the language codes."
    )
