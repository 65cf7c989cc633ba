"""Finding the words of Chinese and Japanese, with the extras `zh` and `ja`."""

from __future__ import annotations

import logging
import re
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cache

from hpbgpu.core.errors import HpbgpuError, installing
from hpbgpu.core.folders import user_cache
from hpbgpu.text.tokens import CJK

Segmenter = Callable[[str], list[str]]

# sacreBLEU's own choice for Japanese needs a second MeCab and dictionary.
BLEU_TOKENIZERS = {None: "13a", "zh": "zh", "ja": "char"}
CJK_RUN = re.compile(f"[{CJK}]+")
_KANA = re.compile("[\u3041-\u30fa]")
# Too long for a word, in those scripts or in Thai, Lao, Burmese or Khmer.
_CLAUSE = re.compile(f"[{CJK}]{{7,}}|[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]{{20,}}")
_SAMPLE_LINES = 2000
# Segmented Chinese and Japanese have under two characters a word.
_LONGEST_MEAN_WORD = 3


def unsegmented_language(lines: Sequence[str]) -> str | None:
    """`zh` or `ja` if the text is that, with no spaces between its words."""
    text = " ".join(lines[:: max(1, len(lines) // _SAMPLE_LINES)])
    runs = CJK_RUN.findall(text)
    characters = sum(map(len, runs))
    if 4 * characters <= len(text) or characters <= _LONGEST_MEAN_WORD * len(runs):
        return None
    return "ja" if 20 * len(_KANA.findall(text)) > characters else "zh"


def unsegmented_advice(sentences: Sequence[Sequence[str]]) -> str | None:
    """A warning's words, if these tokens are whole clauses of a script that has no spaces."""
    tokens = [
        token for own in sentences[:: max(1, len(sentences) // _SAMPLE_LINES)] for token in own
    ]
    characters = sum(map(len, tokens))
    clauses = "".join(_CLAUSE.findall(" ".join(tokens)))
    if 2 * len(clauses) <= characters:
        return None
    remedy = "use text=chars"
    if language := unsegmented_language([clauses]):
        remedy = f"train on such text with text=raw, after {installing(language)}"
    return f"has no spaces between its words. Segment it first, or {remedy}."


@cache
def segmenter(language: str) -> Segmenter:
    name, load = SEGMENTERS[language]
    try:
        return load()
    except ImportError as error:
        raise HpbgpuError(
            f"{name} text needs a word segmenter, and {error.name} is not installed. Run "
            f"{installing(language)}, or train on text that you have segmented."
        ) from None


def _jieba() -> Segmenter:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own imports
        import jieba

    jieba.setLogLevel(logging.WARNING)
    tokenizer = jieba.Tokenizer()
    tokenizer.tmp_dir = str(user_cache())  # else it loads its cache from the shared /tmp
    return tokenizer.lcut


def _fugashi() -> Segmenter:
    import fugashi
    import unidic_lite

    # Named, since another dictionary on the machine would give other words than in training.
    folder = unidic_lite.DICDIR
    tagger, lock = fugashi.GenericTagger(f'-r "{folder}/mecabrc" -d "{folder}"'), threading.Lock()

    def cut(text: str) -> list[str]:
        with lock:  # a tagger reuses its nodes
            return [node.surface for node in tagger(text)]

    return cut


SEGMENTERS: dict[str, tuple[str, Callable[[], Segmenter]]] = {
    "zh": ("Chinese", _jieba),
    "ja": ("Japanese", _fugashi),
}
