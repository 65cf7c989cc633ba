"""Reading a file of word links, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpbgpu.align.links import parse_link, sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import InputError
from hpbgpu.core.streaming.workspace import IN_MEMORY, RaggedColumn, Workspace, some_rows
from hpbgpu.text.fields import read_fields

_LINK_BYTES = 128  # of working memory


def read_links(
    path: Path,
    lengths: Array,
    corpus: str,
    encoding: str = "utf-8",
    workspace: Workspace = IN_MEMORY,
) -> Ragged:
    """Read one line of `source-target` links a pair. `lengths` is (pairs, 2)."""
    column = RaggedColumn(workspace, np.int32, 2)
    for fields in read_fields(path, encoding, any_space=True):
        tokens = np.arange(len(fields.lines.values))
        links = fields.convert(tokens, parse_link, np.int32).reshape(-1, 2)
        fields.refuse(tokens[links[:, 0] < 0], "{} is not a link. Write source-target, as in 0-2.")
        column.append(sorted_links(fields.lines.owners(), links, fields.lines.rows))
    found = column.finish()
    if found.rows > len(lengths) and not found.lengths[len(lengths) :].any():
        found = Ragged(found.values, found.offsets[: len(lengths) + 1])  # blank lines at the end
    if found.rows != len(lengths):
        problem = f"has {found.rows} lines, but {corpus} has {len(lengths)}. Give one line a pair."
        raise InputError(path, None, problem)
    if fault := outside_link(found, lengths, workspace):
        raise InputError(path, fault[0] + 1, fault[1])
    return found


def outside_link(
    found: Ragged, lengths: Array, workspace: Workspace = IN_MEMORY
) -> tuple[int, str] | None:
    """The first pair with a link beyond its words, if there is one, and what to tell the user."""
    for pairs, links in with_pairs(found, workspace):
        if len(outside := np.flatnonzero(np.any(links >= lengths[pairs], axis=1))):
            (source, target), pair = links[outside[0]], int(pairs[outside[0]])
            return pair, (
                f"the link {source}-{target} is outside a pair of {lengths[pair, 0]} and "
                f"{lengths[pair, 1]} words. {_remedy(found, lengths, workspace)}"
            )
    return None


def with_pairs(links: Ragged, workspace: Workspace) -> Iterator[tuple[Array, Array]]:
    """The links a block at a time, as (each link's sentence pair, the links)."""
    for pairs in workspace.groups(links.lengths, _LINK_BYTES):
        workspace.relieve()
        block_links = some_rows(links, pairs)
        yield block_links.owners() + pairs.start, block_links.values


def _remedy(found: Ragged, lengths: Array, workspace: Workspace) -> str:
    if all(
        np.all(links[:, ::-1] < lengths[pairs]) for pairs, links in with_pairs(found, workspace)
    ):
        return "All links would fit with their sides swapped: write them as source-target."
    blocks = with_pairs(found, workspace)
    if all(np.all((links >= 1) & (links <= lengths[pairs])) for pairs, links in blocks):
        return "The links seem to count from 1: count from 0."
    return "Links must be made on these very tokens; text=tokenized keeps yours."
