"""The stage `links`: aligning the training text, unless the user gives its links."""

from __future__ import annotations

import dataclasses
from pathlib import Path

from hpbgpu.align.in_blocks import align_in_blocks, blocks_of
from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.stages.run import Run
from hpbgpu.text.vocabulary import Vocabulary


def aligned_corpus(run: Run) -> Part:
    """The bitext with its links, and its vocabularies: what `Run.aligned` holds from now on."""
    settings, data, stages, links = run.settings, run.data, run.stages, run.data.links
    if links is None:
        sides = run.aligner_text or (data.source, data.target)
        options = dataclasses.asdict(settings.align)
        if len(blocks_of(*sides, settings.align)) == 1:
            del options["block_words"]  # it changes nothing

        def align(scratch: Path) -> Part:
            return Part.of(links=align_in_blocks(*sides, settings.align, stages.space, scratch))

        found = stages.run("links", [Part.of(source=sides[0], target=sides[1]), options], align)
        links = found.record("links", Ragged)
        if not len(links.values):
            raise HpbgpuError(
                "The aligner found no links. Give more text, or your own in data.alignment."
            )
    return corpus_part(
        Bitext(data.source, data.target, links), data.source_words, data.target_words
    )


def corpus_part(bitext: Bitext, source: Vocabulary, target: Vocabulary) -> Part:
    return Part.of(bitext=bitext, source_words=source.to_array(), target_words=target.to_array())


def corpus_words(part: Part) -> list[Vocabulary]:
    """The source's and the target's, from a `corpus_part`."""
    return [Vocabulary.from_array(part.arrays[f"{side}_words"]) for side in ("source", "target")]
