"""Running the checks, each of which gives messages that name the lines and the remedy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import chain

from hpbgpu.core.arrays import Array
from hpbgpu.corpus.checks.copies import overlap
from hpbgpu.corpus.checks.languages import wrong_languages
from hpbgpu.corpus.checks.sides import SideModel
from hpbgpu.corpus.checks.steps import out_of_step
from hpbgpu.corpus.parallel import Parallel
from hpbgpu.corpus.stored_lines import StoredLines


def findings(
    train: Parallel[StoredLines],
    keys: Array,
    held_out: Mapping[str, Parallel[StoredLines]],
    languages: tuple[str, str],
) -> Iterator[str]:
    """`keys` are the `pair_keys` of `train`. `held_out` goes by setting."""
    model = SideModel(train)
    for text in (train, *held_out.values()):
        # Misplaced lines would upset the other checks too, and one warning is enough.
        misplaced, explained = model.misplaced(text, languages)
        others = out_of_step(text, explained), wrong_languages(text, languages, explained)
        yield from (f"{text.name}: {problem}" for problem in chain(misplaced, *others))
    for setting, text in held_out.items():
        yield from (f"{text.name}: {problem}" for problem in overlap(text, setting, train, keys))
