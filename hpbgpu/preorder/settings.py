"""The settings of `preorder=tree` and `preorder=chunk`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class TreeSettings:
    rules: str | None = None


@dataclass
class ChunkSettings:
    rules: str | None = None
