"""Finding and reading the files of a parallel corpus."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.text.lines import read_lines


@dataclass
class ParallelText:
    name: str  # the source side's file, for messages
    source: list[str]
    targets: list[list[str]]  # one list a reference

    def select(self, lines: list[int]) -> ParallelText:
        sides = [[side[line] for line in lines] for side in (self.source, *self.targets)]
        return ParallelText(self.name, sides[0], sides[1:])


def read_parallel(prefix: str, source: str, target: str, encoding: str) -> ParallelText:
    """`PREFIX.source` and `PREFIX.target`, or several references from `PREFIX.target.0` on."""
    source_path = _find(f"{prefix}.{source}")
    if source_path is None:
        raise _missing(f"{prefix}.{source}")
    lines = read_lines(source_path, encoding)
    if not lines:
        raise InputError(source_path, None, "is empty. Give one sentence a line.")
    references = read_references(f"{prefix}.{target}", str(source_path), len(lines), encoding)
    return ParallelText(str(source_path), lines, references)


def read_references(name: str, partner: str, lines: int, encoding: str) -> list[list[str]]:
    """The file `name`, or else `name.0`, `name.1`, …, each as long as the text `partner`."""
    single = _find(name)
    numbered = takewhile(bool, (_find(f"{name}.{number}") for number in count()))
    paths = [single] if single else [path for path in numbered if path]
    if not paths:
        raise _missing(name)
    references = [read_lines(path, encoding) for path in paths]
    for path, reference in zip(paths, references, strict=True):
        if len(reference) != lines:
            raise HpbgpuError(
                f"{partner} has {lines} lines, but {path} has {len(reference)}. "
                "Each line of one must translate the same line of the other."
            )
    return references


def _find(name: str) -> Path | None:
    paths = (Path(name + ending).expanduser() for ending in ("", ".gz"))
    return next((path for path in paths if path.exists()), None)


def _missing(name: str) -> InputError:
    return InputError(
        name, None, "there is no such file, plain or .gz. Check the path and the language codes."
    )
