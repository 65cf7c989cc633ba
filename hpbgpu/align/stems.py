"""Words cut to their first letters, so that the forms of one word share their evidence."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.streaming.workspace import Column, Workspace
from hpbgpu.text.vocabulary import Vocabulary

STEM_LETTERS = 5


def stemmed(text: Ragged, words: Vocabulary, workspace: Workspace) -> Ragged:
    """The text as ids of stems. A word with a digit stays whole."""
    stems = [
        word if any(map(str.isdigit, word)) else word.lower()[:STEM_LETTERS] for word in words.words
    ]
    stem_of, column = Vocabulary().encode([stems], grow=True).values, Column(workspace, np.int32)
    for block in workspace.blocks(len(text.values), 16):
        column.append(stem_of[text.values[block]])
    return Ragged(column.finish(), text.offsets)
