"""From a batch's lists to the text that a pretrained network expects, and to its tokens."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.transfer import Transfer, half_precision
from hpbgpu.rescoring.pretrained.loading import SOURCE, Checkpoint
from hpbgpu.search.translations import Translations
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.lattice_paths import best_arcs
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import Vocabulary


class PretrainedRescorer:
    """Its value is the natural log of a translation's probability, with the end mark's."""

    uses_tensors = True

    def __init__(
        self,
        checkpoint: Checkpoint,
        text: TextProcessor,
        target: Vocabulary,
        languages: Sequence[str],
    ) -> None:
        self._checkpoint, self._text, self._target = checkpoint, text, target
        self._restore_source, self._restore_target = (_restorer(text, code) for code in languages)
        self._lock = threading.Lock()  # a tokenizer changes its state for the target's side

    def values(
        self,
        sources: Sequence[Source],
        found: Translations,
        earlier: Array,
        transfer: Transfer | None,
    ) -> Array:
        assert transfer is not None
        lines = [self._restore_source(self._text.source_text(_words(one))) for one in sources]
        prompts = [self._checkpoint.prompt.replace(SOURCE, line) for line in lines]
        written = map(self._text.target_text, found.tokens(self._target))
        texts = list(map(self._restore_target, written))
        score = self._translations if self._checkpoint.has_encoder else self._continuations
        with transfer.batch():
            with half_precision(transfer.device):
                values = score(prompts, texts, found.sentences, transfer)
            if np.isfinite(values).all():
                return values
            return score(prompts, texts, found.sentences, transfer)  # it overflowed

    def _continuations(
        self, prompts: list[str], texts: list[str], sentences: Array, transfer: Transfer
    ) -> Array:
        tokenizer, longest = self._checkpoint.tokenizer, self._checkpoint.longest
        marks = tokenizer.bos_token_id, tokenizer.eos_token_id, tokenizer.cls_token_id, 0
        start = next(mark for mark in marks if mark is not None)
        end = [mark for mark in marks[1:2] if mark is not None]
        # Subwords carry the space before them, so a prompt's last one goes with the translation.
        space = " " * self._checkpoint.prompt.endswith(" ")
        prompts = [prompt.removesuffix(space) for prompt in prompts]
        contexts = self._encoded(text=prompts, add_special_tokens=False)
        contexts = [[start, *context[-(longest // 2) :]] for context in contexts]
        targets = self._encoded(text=[space + text for text in texts], add_special_tokens=False)
        pairs = zip(sentences.tolist(), targets, strict=True)
        windows = [_windows(contexts[sentence], own + end, longest) for sentence, own in pairs]
        owners = np.repeat(np.arange(len(texts)), list(map(len, windows)))
        if not len(owners):
            return np.zeros(len(texts))
        given = np.array(list(map(len, contexts)))[sentences[owners]]
        network = transfer.resident(self, self._checkpoint.network)
        return np.bincount(
            owners, network.continuing(list(chain(*windows)), given, transfer), len(texts)
        )

    def _translations(
        self, prompts: list[str], texts: list[str], sentences: Array, transfer: Transfer
    ) -> Array:
        longest = self._checkpoint.longest
        sources = self._encoded(text=prompts, truncation=True, max_length=longest)
        sources = [source or [0] for source in sources]
        windows = [_windows([], target, longest) for target in self._encoded(text_target=texts)]
        owners = np.repeat(np.arange(len(texts)), list(map(len, windows)))
        if not len(owners):
            return np.zeros(len(texts))
        network = transfer.resident(self, self._checkpoint.network)
        found = network.translating(sources, list(chain(*windows)), sentences[owners], transfer)
        return np.bincount(owners, found, len(texts))

    def _encoded(self, **arguments: object) -> list[list[int]]:
        with self._lock:
            return self._checkpoint.tokenizer(**arguments, verbose=False)["input_ids"]


def _windows(context: list[int], tokens: list[int], longest: int) -> list[list[int]]:
    """A text that the network can't read at once is scored in parts, each after the context."""
    step = longest - len(context)
    return [context + tokens[start : start + step] for start in range(0, len(tokens), step)]


def _words(source: Source) -> Sequence[str]:
    """A lattice's likeliest sentence; and a glossary's terms as they stood."""
    if isinstance(source, Lattice):
        source = [source.words[arc] for arc in best_arcs(source)]
    return [word for token in source for word in getattr(token, "term", ()) or [token]]


def _restorer(text: TextProcessor, language: str) -> Callable[[str], str]:
    """Text that the user gave as tokens loses the spaces at its marks, and gets a first capital."""
    if text.part() is not None:
        return str
    from sacremoses import MosesDetokenizer

    detokenizer = MosesDetokenizer(language)

    def restore(line: str) -> str:
        line = detokenizer.detokenize(line.split(), unescape=False)
        return line[:1].upper() + line[1:]

    return restore
