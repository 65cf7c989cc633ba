"""Streaming sentences through a decoder in batches sized by words."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import TypeVar

import numpy as np

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.memory import reuse_freed_memory
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.progress import log
from hpbgpu.search.decoder import Decoder
from hpbgpu.search.translations import Translations
from hpbgpu.settings.search import SearchSettings
from hpbgpu.text.lattice import Source

Found = TypeVar("Found")
Result = TypeVar("Result")
Item = TypeVar("Item", bound=Sized)  # a sentence, a lattice or a segment

# Words a batch at the default pop limit. Kernels like a batch that fits the processor's
# cache; tensors want enough work to hide the cost of each call.
_COMPILED_WORDS, _TENSOR_WORDS = 1_500, 2_500
_GPU_WORDS = 1_000  # times `Transfer.scale`
# A step takes as many launches whatever its batch, so more threads would only cut the work into
# slivers. While the device scores one feeder's batch, the chart works on the other's.
_FEEDERS = 2
_REFERENCE_POP_LIMIT = SearchSettings.pop_limit


class BatchRunner:
    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        runtime, settings = decoder.runtime, decoder.settings
        words, threads = _TENSOR_WORDS if decoder.uses_tensors else _COMPILED_WORDS, runtime.threads
        if runtime.device != "cpu" and decoder.transfer is not None:
            threads = max(threads, _FEEDERS)
            if runtime.backend == "torch":  # otherwise the kernels do most of the scoring
                words, threads = _GPU_WORDS * decoder.transfer.scale, _FEEDERS
        # A narrow search spends more of its time on the rules, which a batch's sentences share.
        most = words if decoder.uses_tensors else 2 * words
        words = min(most, words * _REFERENCE_POP_LIMIT // settings.pop_limit)
        self.batch_words = settings.batch_words or max(words, 1)
        chosen = settings.batch_words or decoder.uses_tensors
        self._most_sentences = None if chosen else decoder.enough_sentences
        self.workers = Workers(threads)
        reuse_freed_memory()

    def run(
        self,
        sentences: Sequence[Source],
        size: int,
        finish: Callable[[list[int], Translations], Result],
        skip: Callable[[int, str], None] | None = None,
    ) -> Iterator[Result]:
        """Decode, and call `finish` in the workers with each batch's sentence numbers.

        A sentence that does not fit in memory is an error, unless `skip` takes it and the message.
        """
        return self.each(sentences, lambda batch: self.decoder.decode(batch, size), finish, skip)

    def each(
        self,
        sentences: Sequence[Item],
        decode: Callable[[Sequence[Item]], Found],
        finish: Callable[[list[int], Found], Result],
        skip: Callable[[int, str], None] | None = None,
    ) -> Iterator[Result]:
        """`run`, with any work on a batch in the place of decoding."""

        def work(numbers: list[int]) -> list[Result]:
            try:
                decoded = decode([sentences[number] for number in numbers])
            except MemoryError as error:
                if len(numbers) == 1:
                    problem = (
                        f"Out of memory on a sentence of {len(sentences[numbers[0]])} words. "
                        "Lower search.pop_limit or nbest.size, or use device=cpu."
                    )
                    if skip is None:
                        raise HpbgpuError(problem) from error
                    skip(numbers[0], problem)
                    return []
            else:
                return [finish(numbers, decoded)]
            # Outside the handler, so that the failed batch's memory is free again.
            words = sum(len(sentences[number]) + 1 for number in numbers)
            self.batch_words = max(1, min(self.batch_words, words // 2))
            log.warning("Out of memory; going on with batches of %d words.", self.batch_words)
            return work(numbers[: len(numbers) // 2]) + work(numbers[len(numbers) // 2 :])

        for results in self.workers.stream(work, self._batches(sentences)):
            yield from results

    def _batches(self, sentences: Sequence[Sized]) -> Iterable[list[int]]:
        """Sentences of like length go together, since a batch takes a step for each word."""
        sizes = np.array([len(sentence) + 1 for sentence in sentences], np.int64)
        order = np.argsort(-sizes, kind="stable")
        ends, start, threads = np.cumsum(sizes[order]), 0, self.workers.threads
        # Equal shares, in a number that keeps every thread busy to the end.
        total = int(sizes.sum())
        share = total / (threads * max(1, math.ceil(total / (self.batch_words * threads))))
        while start < len(order):
            done = int(ends[start - 1]) if start else 0
            end = int(np.searchsorted(ends, done + min(share, self.batch_words))) + 1
            end = min(end, start + (self._most_sentences or len(order)))
            yield order[start:end].tolist()
            start = end
