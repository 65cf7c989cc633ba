"""The tensor scorers of `feature.py`: one round a word, over all context lengths at once."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hpbgpu.core.transfer import look_up, rows
from hpbgpu.lm.counts import LOWEST, CountTable
from hpbgpu.search.contract import FIRST_CHILD, RULE, TensorScorer
from hpbgpu.text.vocabulary import END


def on_device(table: Any, device: torch.device) -> Any:
    """The same named tuple, with tensors for its arrays."""
    if isinstance(table, np.ndarray):
        return torch.from_numpy(table).to(device)
    return table._make(on_device(field, device) for field in table)


def _step(table: Any, states: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
    """Each word's values, and the state after it."""
    walk = table.walk
    contexts = rows(walk.contexts, states).long()  # (n, order - 1)
    present, contexts = contexts >= 0, contexts.clamp(min=0)
    found = look_up(walk.pilots, walk.slots, (contexts << 32) + words[:, None])
    found = (found & 0xFFFFFFFF) >> 2
    # Longer n-grams have higher numbers, so a maximum picks the longest.
    nodes = torch.cat([1 + words[:, None], found], 1)
    as_states = nodes * (nodes < len(walk.contexts))
    missed = present & (found == 0)
    if isinstance(table, CountTable):
        shorter = as_states[:, :-1]
        never = rows(table.counts, contexts) * rows(table.log_misses, shorter)  # type: ignore[arg-type]
        values = rows(table.values, found) * (found > 0)  # type: ignore[arg-type]
        values = values + never.clamp(min=LOWEST) * (missed & (shorter > 0))
    else:
        ratio = rows(table.log_prob, nodes.amax(1)) - rows(table.unigrams, words)
        ratio = ratio + (rows(table.backoff, contexts) * missed).sum(1)
        values = torch.stack([ratio.clamp(min=0), ratio.clamp(max=0)], 1)
    return values, (as_states.amax(1) * (words != END)).int()


def make_scorer(table: Any, words: Tensor, offsets: Tensor, size: int) -> TensorScorer:
    """The tensor scorer of `WordByWord`. Its `rounds` come from `WordByWord.tensor_plan`."""

    def score(candidates: Tensor, states: Tensor, *rounds: Tensor) -> tuple[Tensor, Tensor]:
        starts = rows(offsets, candidates[:, RULE])
        latest = rows(states, candidates[:, FIRST_CHILD])[:, 0]
        values = torch.zeros((len(candidates), size), device=candidates.device)
        for place, active in enumerate(each for each in rounds if len(each)):
            word = rows(words, rows(starts, active) + place).long()
            word_values, after = _step(table, rows(latest, active), word)
            values, latest = (
                values.index_add(0, active, word_values),
                latest.index_copy(0, active, after),
            )
        return values, latest[:, None]

    return score
