"""What every preorderer does in training: hold pairs out, measure on them, and move the text."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpbgpu.align.in_blocks import align_in_blocks
from hpbgpu.align.links import Bitext
from hpbgpu.align.stems import stemmed
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.preorder.link_order import (
    fuzzy_score,
    kendall_tau,
    link_ranks,
    places_in,
    reordered,
    reordered_bitext,
)
from hpbgpu.preorder.relinking import relinked
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.run import Run

_HELD_OUT_SHARE, _MOST_HELD_OUT = 20, 2000  # one pair in twenty measures the preorderer
_BLOCK_WORDS = 5000


def check_text(settings: TrainSettings) -> None:
    if settings.text == "chars":
        raise HpbgpuError(f"preorder={settings.preorder} moves words. Use text=raw or tokenized.")


def advise_on_links(run: Run, section: str, relink: bool) -> None:
    if not relink and (run.settings.data.alignment or run.settings.align.method == "fast_align"):
        log.info(
            "If the links are fast_align's, add %s.relink=true %s.realign=true.", section, section
        )


def split_pairs(run: Run) -> tuple[Array, Array]:
    """The numbers of the held-out pairs, and of the others."""
    pairs = np.arange(run.bitext.source.rows)
    every = max(_HELD_OUT_SHARE, len(pairs) // _MOST_HELD_OUT)
    return pairs[every - 1 :: every], pairs[pairs % every != every - 1]


def evenly_spaced(pairs: Array, most: int) -> Array:
    return pairs[np.linspace(0, len(pairs) - 1, min(most, len(pairs))).astype(np.int64)]


def in_blocks(run: Run, order: Callable[[Array], Ragged]) -> Ragged:
    """The whole training source's order. The workers call `order` with some pairs' numbers."""
    text = run.bitext.source
    cuts = np.flatnonzero(np.diff(text.offsets[:-1] // _BLOCK_WORDS)) + 1
    blocks = np.split(np.arange(text.rows), cuts)
    return Ragged.concatenate(run.runtime.workers.map(order, blocks, "reordering"))


def measured(run: Run, held_out: Array, order: Ragged, relink: bool) -> dict[str, Any]:
    """How near `order`, which is of all pairs, brings the held-out ones to their links' order."""
    record: dict[str, Any] = {"held_out_pairs": len(held_out)}
    truths = [("", "links", run.bitext.take(held_out))]
    if relink:
        truths.append(("relinked_", "relinked words", relinked(run.bitext, held_out)))
    for prefix, truth, bitext in truths:
        ranks = link_ranks(bitext)
        moved = reordered(ranks, order.take(held_out))
        for key, name, measure in (
            ("tau", "Kendall's tau", kendall_tau),
            ("fuzzy", "The fuzzy reordering score", fuzzy_score),
        ):
            before, after = measure(ranks), measure(moved)
            record |= {f"{prefix}{key}_before": before, f"{prefix}{key}_after": after}
            if before is not None:
                log.info(
                    "%s against the %s of %d held-out pairs: %.3f before, %.3f after.",
                    *(name, truth, len(held_out), before, after),
                )
    return record


def on_reordered_text(run: Run, order: Ragged, realign: bool, keep_original: bool = False) -> Run:
    """With `keep_original`, the sentences that moved are there in their original order too."""
    bitext = reordered_bitext(run.bitext, order)
    if realign:
        bitext = bitext._replace(links=_realigned(run, bitext))
    if keep_original:
        moved = np.unique(order.owners()[order.values != places_in(order.offsets)])
        both = zip(bitext, run.bitext.take(moved), strict=True)
        bitext = Bitext(*map(Ragged.concatenate, both))
    data = replace(run.data, source=bitext.source, target=bitext.target, links=bitext.links)
    aligned = Part(run.aligned.arrays | Part.of(bitext=bitext).arrays, run.aligned.meta)
    return replace(run, data=data, aligned=aligned)


def _realigned(run: Run, bitext: Bitext) -> Ragged:
    source, target, settings = bitext.source, bitext.target, run.settings.align
    if "stems" in run.settings.extras:
        source = stemmed(source, run.data.source_words, run.space)
        target = stemmed(target, run.data.target_words, run.space)
    return run.stages.run(
        "realigned",
        [Part.of(source=source, target=target), settings],
        lambda kept: Part.of(links=align_in_blocks(source, target, settings, run.space, kept)),
    ).record("links", Ragged)
