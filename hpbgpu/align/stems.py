"""Words cut to their first letters, so that the forms of one word share their evidence."""

from __future__ import annotations

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.streaming.workspace import Workspace, renamed
from hpbgpu.text.vocabulary import Vocabulary

STEM_LETTERS = 5


def stemmed(text: Ragged, words: Vocabulary, workspace: Workspace) -> Ragged:
    """The text as ids of stems. A word with a digit stays whole."""
    stems = [
        word if any(map(str.isdigit, word)) else word.lower()[:STEM_LETTERS] for word in words.words
    ]
    stem_of = Vocabulary().encode([stems], grow=True).values
    return Ragged(renamed(text.values, stem_of, workspace), text.offsets)
