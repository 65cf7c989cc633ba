"""The neural rival: the Transformer of the neural search, decoded alone.

python -m benchmarks.transformer CORPUS en de --model runs/en-de    # as that run trained it
python -m benchmarks.transformer CORPUS en de --folder runs/alone   # until dev BLEU stops rising

The learning rate falls to 0 over a training, so the second trains anew with twice the epochs
each time. The beam's bonus for each piece is chosen on the dev set.
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

from sacrebleu import corpus_bleu

import hpbgpu
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.core.transfer import Transfer
from hpbgpu.corpus.files import read_parallel
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.model.description import Model
from hpbgpu.rescoring.guided.alone import translate_alone
from hpbgpu.translation.assembly import load_model

_BONUSES = 0.3, 0.7, 1.1, 1.5
_LEAST_GAIN = 0.1  # in dev BLEU, for which the epochs double again


def score(model: Model, text: ParallelText, bonus: float, transfer: Transfer) -> float:
    processor, arrays = model.processor(), model.parts["transformer"].arrays
    sources = list(map(processor.source_tokens, text.source))
    lines = list(map(processor.target_text, translate_alone(arrays, sources, transfer, 5, bonus)))
    return corpus_bleu(lines, text.targets, tokenize=processor.bleu_tokenizer, force=True).score


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.transformer", description=__doc__)
    add, which = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    add("corpus", type=Path, help="a folder with train, dev and test")
    add("languages", nargs=2, help="the source's code and the target's")
    which.add_argument("--model", type=Path, help="one with the extra `transformer`")
    which.add_argument("--folder", type=Path, help="for the models to train, and their cache")
    add("--text", default="tokenized", help="the setting of that name")
    add("--epochs", type=int, default=10, help="of the first training")
    add("--dropout", type=float, default=0.3)
    add("--device", default="auto")
    given = parser.parse_args()
    source, target = given.languages
    transfer = Transfer(choose_runtime(given.device, "auto", 1).gpu_if_any())
    dev, test = (
        read_parallel(str(given.corpus / name), source, target, "utf-8") for name in ("dev", "test")
    )

    def trained(epochs: int) -> Path:
        hpbgpu.train(
            model=given.folder / str(epochs),
            data={"train": given.corpus / "train", "source": source, "target": target},
            transformer={"epochs": epochs, "dropout": given.dropout, "patience": epochs},
            **{"preset": "fast", "extras": ["stems", "split", "transformer"], "tuner": "none"},
            **{"cache": given.folder / "cache", "text": given.text, "device": given.device},
        )
        return Path(given.folder / str(epochs))

    doubling = (trained(given.epochs * 2**times) for times in itertools.count())
    tried: list[tuple[float, float, Model]] = []
    for folder in [given.model] if given.model else doubling:
        model = load_model(folder)[0]
        if "transformer" not in model.parts:
            parser.error(f"{folder} has no Transformer; train one with the extra `transformer`")
        bleu, bonus = max((score(model, dev, bonus, transfer), bonus) for bonus in _BONUSES)
        epochs = len(model.parts["transformer"].meta["curve"])
        print(f"{epochs} epochs: dev BLEU {bleu:.2f} with a bonus of {bonus}", flush=True)
        tried.append((bleu, bonus, model))
        if len(tried) > 1 and bleu < tried[-2][0] + _LEAST_GAIN:
            break
    _, bonus, model = max(tried, key=lambda each: each[0])
    print(f"test BLEU {score(model, test, bonus, transfer):.2f}")


if __name__ == "__main__":
    main()
