"""CPU time of parsing, of building source lattices and of decoding them, on one thread.

python -m benchmarks.source_lattices runs/en-ja ja-en/test.en
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.search.protocols import Segment
from hpbgpu.search.stream import BatchRunner
from hpbgpu.text.lines import read_lines
from hpbgpu.translation.assembly import load_model, source_reorderer
from hpbgpu.translation.engine import Engine

_BATCH_SENTENCES = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="trained with system=phrase preorder=chunk")
    parser.add_argument("text", type=Path)
    parser.add_argument("--lines", type=int, default=500)
    arguments = parser.parse_args()
    model, system = load_model(arguments.model)
    engine = Engine(model, system, model.search, choose_runtime("cpu", "compiled", 1))
    if (reorderer := source_reorderer(model.parts, engine.runtime)) is None:
        parser.error("the model does not reorder its source")
    lines = read_lines(arguments.text)[: arguments.lines]
    sentences = sorted(map(Segment, map(engine.text.source_tokens, lines)), key=len)
    engine.decode(engine.prepare(sentences[:1])[0])  # loads the kernels

    seconds, arcs = dict.fromkeys(["parsing", "building", "decoding"], 0.0), 0
    for start in range(0, len(sentences), _BATCH_SENTENCES):
        batch, clocks = sentences[start : start + _BATCH_SENTENCES], [time.process_time()]
        trees = reorderer.analyses(batch)
        clocks.append(time.process_time())
        lattices = reorderer.lattices(batch, trees)
        clocks.append(time.process_time())
        list(BatchRunner(engine.decoder).run(lattices, 0, lambda *_: None))
        clocks.append(time.process_time())
        for step, before, after in zip(seconds, clocks, clocks[1:], strict=False):
            seconds[step] += after - before
        arcs += sum(len(lattice.words) for lattice in lattices)
    words = sum(map(len, sentences))
    print(f"{words} words, {arcs / words:.1f} arcs a word")
    for step, spent in seconds.items():
        share = spent / seconds["decoding"]
        print(f"{step}: {words / spent:,.0f} words a second, {share:.2f} of decoding's time")


if __name__ == "__main__":
    main()
