"""Finding and reading the files of a parallel corpus."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.corpus.columns import read_columns
from hpbgpu.text.lines import read_blocks, read_lines, skip_long_lines

if TYPE_CHECKING:
    from hpbgpu.core.streaming.workspace import Workspace
    from hpbgpu.corpus.stored_lines import StoredLines

Lines = TypeVar("Lines", bound=Sequence[str])

_COMPRESSED = ("", ".gz", ".bz2", ".xz")
_TABLES = ("", ".tsv", ".csv", ".txt")
_TABLE_COPIES = 8  # of its size, that reading a corpus in one file takes in memory


@dataclass
class Parallel(Generic[Lines]):
    name: str  # the source side's file, for messages
    source: Lines
    targets: list[Lines]  # one list a reference
    lines: Sequence[int] | None = None  # each pair's line in the file, unless it is 1, 2, …

    def select(self, lines: list[int]) -> ParallelText:
        sides = [[side[line] for line in lines] for side in (self.source, *self.targets)]
        return Parallel(self.name, sides[0], sides[1:], list(map(self.line_of, lines)))

    def line_of(self, pair: int) -> int:
        return self.lines[pair] if self.lines else pair + 1


ParallelText = Parallel[list[str]]


def read_parallel(
    prefix: str, source: str, target: str, encoding: str, columns: str | None = None
) -> ParallelText:
    """`PREFIX.source` and `PREFIX.target`, or several references from `PREFIX.target.0` on.

    Failing that, `PREFIX` is one file that holds both sides.
    """
    path, two_files = _locate(prefix, source, target)
    lines = _filled(path, read_lines(path, encoding, skip_long_lines))
    if not two_files:
        numbers, sources, targets = read_columns(path, lines, (source, target), columns)
        return Parallel(str(path), sources, [targets], numbers)
    references = read_references(f"{prefix}.{target}", str(path), lines, encoding)
    return Parallel(str(path), lines, references)


def read_large_parallel(
    prefix: str, source: str, target: str, encoding: str, columns: str | None, space: Workspace
) -> Parallel[StoredLines]:
    """Like `read_parallel`. Only a corpus in one file is ever in memory as a whole."""
    from hpbgpu.corpus.stored_lines import StoredLines

    def read(path: Path) -> StoredLines:
        return StoredLines(read_blocks(path, encoding, skip_long_lines), space)

    path, two_files = _locate(prefix, source, target)
    lines = _filled(path, read(path))
    if two_files:
        references = _references(f"{prefix}.{target}", str(path), lines, read)
        return Parallel(str(path), lines, [own.resized(len(lines)) for own in references])
    if _TABLE_COPIES * lines.size > space.budget:
        raise InputError(
            path,
            None,
            "is too large to cut into columns within memory=. Raise that, or give each side a "
            f"file of its own, ending in .{source} and .{target}.",
        )
    numbers, *sides = read_columns(path, list(lines), (source, target), columns)
    stored = [StoredLines(["\n".join([*side, ""])], space) for side in sides]
    return Parallel(str(path), stored[0], stored[1:], numbers)


def _locate(prefix: str, source: str, target: str) -> tuple[Path, bool]:
    """The file with the source side, and whether the target side has another."""
    if source == target:
        raise HpbgpuError(
            f"The source and the target are both {source}. Give each side its own ending, "
            "as in data.source=old data.target=new."
        )
    two_files = _find([f"{prefix}.{source}"])
    path = two_files or _find(prefix + ending for ending in _TABLES)
    if path is None:
        raise _missing(f"{prefix}.{source}")
    if not two_files and {f".{source}", f".{target}"} & set(path.suffixes):
        shared = prefix.rpartition(f".{source}" if f".{source}" in path.suffixes else f".{target}")
        if _find([f"{shared[0]}.{source}"]) and _find([f"{shared[0]}.{target}"]):
            raise InputError(path, None, f"is one side only. Leave off the ending: {shared[0]}")
    return path, bool(two_files)


def _filled(path: Path, lines: Lines) -> Lines:
    if not filled_length(lines):
        raise InputError(path, None, "is empty. Give one sentence a line.")
    return lines


def read_references(
    name: str, partner: str, lines: Sequence[str], encoding: str
) -> list[list[str]]:
    """The file `name`, or else `name.0`, `name.1`, …, each as long as `partner`'s `lines`."""
    found = _references(name, partner, lines, lambda p: read_lines(p, encoding, skip_long_lines))
    return [own[: len(lines)] + [""] * (len(lines) - len(own)) for own in found]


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
    paths = (Path(name + ending).expanduser() for name in names for ending in _COMPRESSED)
    return next((path for path in paths if path.exists() and not path.is_dir()), None)


def _missing(name: str) -> InputError:
    return InputError(
        name, None, "there is no such file, plain or .gz. Check the path and the language codes."
    )
