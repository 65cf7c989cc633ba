"""Train on the synthetic corpus with and without the orientation model, and compare."""

from __future__ import annotations

import logging
from pathlib import Path

import hpbgpu
from examples.synthetic_corpus import SIZES, write_corpus

TRAINING_PAIRS = 300  # with many more, every system gets this corpus right
SHOWN = 4


def main(folder: Path = Path("runs/demo")) -> None:
    corpus = folder / "corpus"
    write_corpus(corpus, SIZES | {"train": TRAINING_PAIRS})
    data = {name: corpus / name for name in ("train", "dev", "test")} | {
        "source": "de",
        "target": "en",
    }
    rows = {
        side: (corpus / f"test.{code}").read_text("utf-8").splitlines()
        for side, code in (("source", "de"), ("reference", "en"))
    }
    scores = {}
    for name in ("none", "maxent"):
        scores[name] = hpbgpu.train(
            model=folder / name, data=data, text="tokenized", reordering=name
        )
        rows[name] = hpbgpu.Translator.load(folder / name).translate(rows["source"])

    differing = sorted(
        range(len(rows["source"])), key=lambda line: rows["none"][line] == rows["maxent"][line]
    )
    print("A synthetic German-English corpus: these scores show the tool, not real quality.\n")
    for line in differing[:SHOWN]:
        print("".join(f"{name:>10}  {lines[line]}\n" for name, lines in rows.items()))
    for name, metrics in scores.items():
        print(f"reordering={name:<7} BLEU {metrics['bleu']:.2f}  {metrics['signature']}")


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    main()
