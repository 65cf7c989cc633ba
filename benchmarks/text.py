"""Whether raw text comes through whole, and what that costs.

    python -m benchmarks.text round-trip CORPUS SOURCE TARGET
    python -m benchmarks.text kept MODEL TEXT SOURCE TARGET
    python -m benchmarks.text time FILE CHECKOUT MODEL [CHECKOUT MODEL …]

CORPUS is a folder with train, dev and test. TEXT.SOURCE and TEXT.TARGET are lines and their
references. `time` runs each model with its own checkout's code, so that releases can be compared.
"""

from __future__ import annotations

import argparse
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from benchmarks.measure import run_process
from hpbgpu import Translator
from hpbgpu.corpus.files import read_parallel
from hpbgpu.text.processors import learn_processor
from hpbgpu.text.raw.processor import RawText
from hpbgpu.tune.metrics import describe, score

# These are written apart from the product's patterns, so that they can disagree with them.
_KEPT = {
    "placeholders": re.compile(
        r"%(?:\d+\$|\(\w+\))?[-+#0']*(?:\d+|\*)?(?:\.(?:\d+|\*))?(?:hh|ll|[hlLjzt])?[a-zA-Z%]"
        r"|\{\w*\}"
    ),
    "options": re.compile(r"(?<![\w-])(?:--[a-zA-Z0-9][\w-]*|-[a-zA-Z](?![\w-]))"),
}
_QUOTE = re.compile(r"""["“”„»«]|(?<!\w)['`‘‚]|['’‘](?!\w)""")
_TAG = re.compile(r"<[^>]*>")
_RUNS = 3  # of each timing; the fastest counts
_TIMED = """
import sys, time, hpbgpu
lines, translator = sys.stdin.read().splitlines(), hpbgpu.Translator.load(sys.argv[1], threads=1)
translator.translate(lines[:1])
started = time.process_time()
translator.translate(lines)
open(sys.argv[2], "w").write(f"{started} {time.process_time() - started}")
"""


def round_trip(corpus: str, source: str, target: str) -> None:
    codes = source, target
    sets = [read_parallel(f"{corpus}/{name}", *codes, "utf-8") for name in ("train", "dev", "test")]
    sides = [each.source for each in sets], [each.targets[0] for each in sets]
    for side in (0, 1):
        trained = sides[1 - side][0], sides[side][0]
        text = learn_processor("raw", trained, (codes[1 - side], codes[side]))
        assert isinstance(text, RawText)
        pairs = [(line, text.round_trip(line)) for lines in sides[side] for line in lines]
        changed = [(line, back) for line, back in pairs if line != back]
        damaged = [(line, back) for line, back in changed if line.split() != back.split()]
        print(
            f"{codes[side]}: of {len(pairs)} lines, {len(changed) - len(damaged)} change in their "
            f"spaces and {len(damaged)} otherwise",
            *damaged[:3],
        )


def kept(model: str, name: str, source: str, target: str) -> None:
    text = read_parallel(name, source, target, "utf-8")
    output = Translator.load(model, threads=1).translate(text.source)
    pairs = list(zip(text.source, output, strict=True))
    print(describe(score(output, text.targets, "13a")))
    for kind, pattern in _KEPT.items():
        wrong = [pair for pair in pairs if pattern.findall(pair[0]) != pattern.findall(pair[1])]
        count = sum(len(pattern.findall(line)) for line in text.source)
        print(f"{count} {kind}: lost, changed or out of order in {len(wrong)} lines", *wrong[:3])
    lone = [(line, out) for line, out in pairs if _is_paired(line) and not _is_paired(out)]
    print(f"quotes or brackets: one has no partner in {len(lone)} lines", *lone[:3])

    counts = Counter[str]()
    for (line, out), reference in zip(pairs, text.targets[0], strict=True):
        if _nesting(line) and _nesting(reference):
            counts["lines with tags"] += 1
            counts["well formed"] += _nesting(out) is not None
            counts["the source's tags"] += sorted(_TAG.findall(line)) == sorted(_TAG.findall(out))
            counts["the reference's nesting"] += _nesting(out) == _nesting(reference)
    print(*(f"{kind}: {count}" for kind, count in counts.items()), sep="; ")


def _is_paired(line: str) -> bool:
    brackets = all(line.count(a) == line.count(b) for a, b in ("()", "[]", "{}"))
    return brackets and len(_QUOTE.findall(re.sub(r"(?<!\w)['`]'", "xx", line))) % 2 == 0


def _nesting(line: str) -> list[Any] | None:
    """None if the line is not well-formed XML."""

    def shape(node: ElementTree.Element) -> list[Any]:
        return [(child.tag, shape(child)) for child in node]

    try:
        return shape(ElementTree.fromstring(f"<line>{line}</line>"))
    except ElementTree.ParseError:
        return None


def time(file: str, *versions: str) -> None:
    """The runs take turns, and keep bytecode as an installation does. The first warms up."""
    lines, runs = (
        Path(file).read_text("utf-8"),
        list(zip(versions[::2], versions[1::2], strict=True)),
    )
    seconds: dict[tuple[str, str], list[list[float]]] = {run: [] for run in runs}
    with tempfile.TemporaryDirectory() as scratch:
        env = os.environ | {"PYTHONPYCACHEPREFIX": scratch, "PYTHONDONTWRITEBYTECODE": ""}
        result = Path(scratch, "seconds")
        for checkout, model in runs * (1 + _RUNS):
            command = [sys.executable, "-P", "-c", _TIMED, model, str(result)]
            run_process(command, lines, env=env | {"PYTHONPATH": checkout})
            seconds[checkout, model].append(list(map(float, result.read_text().split())))
    for (checkout, model), found in seconds.items():
        start, lines_only = map(min, zip(*found[1:], strict=True))
        print(f"{checkout} {model}: {start:.2f} CPU s to the first line, then {lines_only:.2f}")


def main() -> None:
    checks: dict[str, Callable[..., None]] = {"round-trip": round_trip, "kept": kept, "time": time}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("arguments", nargs="+")
    given = parser.parse_args()
    checks[given.check](*given.arguments)


if __name__ == "__main__":
    main()
