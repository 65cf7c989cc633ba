"""The stage `lm`: estimating the language model, or reading a finished one."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from hpbgpu.core.errors import InputError
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, occurrences, some_rows
from hpbgpu.corpus.preparing import TrainingData
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.lm.estimate import estimate
from hpbgpu.lm.packed import MOST_TOKENS
from hpbgpu.model.tables import lm_part, packed_lm_part
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.text.lines import open_input, read_blocks, skip_long_lines, split_block
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary

_MOST_UNKNOWN = 0.1  # of the target text's tokens, in a language model that fits it


def language_model(
    settings: TrainSettings, data: TrainingData, stages: Stages, exact: bool = False
) -> Part:
    """An estimated model is packed, unless it must be `exact`."""
    given, workspace = settings.lm.arpa or settings.lm.text, stages.space
    path, inputs = Path(given or "").expanduser(), list[Any]()
    if given:
        with open_input(path) as stream:
            if not stream.seekable():  # it is read twice: for the stage's key, and for its text
                raise InputError(path, None, "is a pipe. Give a file, which may be compressed.")
            inputs += [hashlib.file_digest(stream, "sha256").hexdigest(), settings.encoding]  # type: ignore[call-overload]
    if settings.lm.arpa:
        part = stages.run(
            "lm", inputs, lambda _: lm_part(*read_arpa(path, encoding=settings.encoding), workspace)
        )
        _warn_of_unknown_words(path, part, data, workspace)
        return part
    if given and (processing := data.processor.part()):
        inputs.append(processing)

    def build(_: Path) -> Part:
        words, text = (
            Vocabulary(data.target_words.words[RESERVED:]),
            RaggedColumn(workspace, np.int32),
        )
        for rows in workspace.groups(data.target.lengths, 16):
            text.append(some_rows(data.target, rows))
        for block in read_blocks(path, settings.encoding, skip_long_lines) if given else ():
            sentences = filter(None, map(data.processor.target_tokens, split_block(block)))
            text.append(words.encode(list(sentences), grow=True))
        whole, order = text.finish(), settings.lm.order
        if exact or len(words) + len(whole.values) + 2 * whole.rows > MOST_TOKENS:
            return lm_part(words, estimate(whole, len(words), order, workspace), workspace)
        return packed_lm_part(words, whole, order, workspace)

    text = Part.of(text=data.target, words=data.target_words.to_array())
    return stages.run("lm", [*inputs, text, settings.text, settings.lm.order, exact], build)


def _warn_of_unknown_words(path: Path, lm: Part, data: TrainingData, workspace: Workspace) -> None:
    ids = data.target_words.ids_in(Vocabulary.from_array(lm.arrays["words"]))
    counts = occurrences(data.target.values, workspace, len(ids))
    if (share := counts[ids == UNKNOWN].sum() / counts.sum()) > _MOST_UNKNOWN:
        log.warning(
            "%s lacks %.0f%% of the target text's tokens. Check its language, its case and its "
            "tokenisation: text=tokenized keeps yours, and lm.text gets ours.",
            *(path, 100 * share),
        )
