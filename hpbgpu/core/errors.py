"""Errors that a user can fix. The commands print them without a traceback."""

from __future__ import annotations

from os import PathLike


class HpbgpuError(Exception):
    """Bad input, a bad setting or a damaged model. The message says what to do."""


class InputError(HpbgpuError):
    """A fault in a file; `line` counts from 1."""

    def __init__(self, path: str | PathLike[str], line: int | None, problem: str) -> None:
        super().__init__(path, line, problem)
        self.path, self.line, self.problem = path, line, problem

    def __str__(self) -> str:
        place = f"{self.path}, line {self.line}" if self.line else f"{self.path}"
        return f"{place}: {self.problem}"


class DamageError(HpbgpuError):
    """Stored arrays are not what was saved."""


def shown(text: str, limit: int = 60) -> str:
    """Quote the user's text for a message, cut to `limit` characters."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def installing(extra: str) -> str:
    """How to get optional packages. The project is on no index, so its name would not find it."""
    return f"pip install '.[{extra}]' in hpbgpu's source folder"
