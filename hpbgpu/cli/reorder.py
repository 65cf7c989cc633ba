"""`hpbgpu reorder`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from hpbgpu.cli.streams import BadLines, check_outputs, input_name, input_records, output_stream
from hpbgpu.core.arrays import offsets_of
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.folders import user_cache
from hpbgpu.core.parallel.runtime import Runtime, choose_runtime
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.schema import choice, setting
from hpbgpu.formats.plf import format_plf
from hpbgpu.preorder.reorderer import Reorderer
from hpbgpu.preorder.stored_rules import read_rules, rule_lines, rules_part
from hpbgpu.search.protocols import Segment
from hpbgpu.settings.commands import CommonSettings, model_folder
from hpbgpu.settings.preorder import ParserSettings
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.processors import load_processor
from hpbgpu.text.subwords import SplitSource
from hpbgpu.text.tokens import bare
from hpbgpu.translation.assembly import load_model, source_reorderer
from hpbgpu.translation.inputs import Reader

_BLOCK_WORDS = 2000


@dataclass
class ReorderSettings(CommonSettings):
    input: str | None = setting(None, doc="the source text. With none, standard input")
    output: str | None = setting(None, doc="with none, standard output")
    input_format: str = choice("text", "conllu", doc="lines of text, or parsed sentences")
    output_format: str = choice(
        "text",
        "permutation",
        "plf",
        "rules",
        doc="the tokens in their best order, their original positions from 0, the lattice, or "
        "the rules",
    )
    rules: str | None = setting(None, doc="a file or a shipped set, in place of the model's")
    preorder: str = choice(
        "auto",
        "tree",
        "chunk",
        doc="the kind of those rules. `auto` is the model's, or else `tree`",
    )
    treebank: str | None = setting(None, doc="trains a parser, in place of the model's")
    cache: str | None = setting(
        None, doc="where that parser is kept. With none, in the user's cache folder"
    )
    parser: ParserSettings = field(default_factory=ParserSettings)


SETTINGS = ReorderSettings


def run(settings: ReorderSettings) -> None:
    check_outputs({key: getattr(settings, key) for key in ("input", "rules", "treebank", "output")})
    parts = _parts(settings)
    if settings.output_format == "rules":
        if "preorder" not in parts or _is_btg(parts):
            kind = "preorder=btg" if _is_btg(parts) else "system=syntax"
            raise HpbgpuError(f"A model of {kind} has no rules. Use another output_format.")
        with output_stream(settings.output) as output:
            return output.writelines(line + "\n" for line in rule_lines(parts["preorder"]))
    runtime = choose_runtime(settings.device, settings.backend, settings.threads)
    if _is_btg(parts):
        if settings.treebank:
            raise HpbgpuError("A model of preorder=btg uses no parser. Leave out treebank=.")
    elif settings.treebank:
        parts["parser"] = _parser(settings, settings.treebank, runtime)
    elif settings.input_format == "text" and "parser" not in parts:
        raise HpbgpuError(
            "Plain text needs a parser. Add treebank=FILE to train one from CoNLL-U, or give "
            "trees, with input_format=conllu."
        )
    reorderer, processor = source_reorderer(parts, runtime), load_processor(parts.get("text"))
    assert reorderer is not None
    splitter = None
    if _is_btg(parts) and "subwords" in parts:  # it learnt from the pieces of rare words
        splitter = SplitSource(TextProcessor(), parts["subwords"])
    processor.prepare()
    reader = Reader(settings.input_format, processor, reorderer.needs_trees)
    bad, done = BadLines(input_name(settings.input), "reordered"), 0
    with (
        input_records(settings.input, settings.encoding, reader, bad) as windows,
        output_stream(settings.output) as output,
    ):
        work = partial(_lines, reorderer, splitter, settings.output_format)
        for records in windows:
            readings = reader.read(records, bad.name, bad.add)
            sentences = [Segment(each.line.spelled, each.segment.tree) for each in readings]
            for lines in runtime.workers.stream(work, _blocks(sentences)):
                output.writelines(line + "\n" for line in lines)
            output.flush()
            done += len(records)
        bad.refuse_if_all(done)
    log.info("Reordered %d line%s.", done - bad.count, "s" * (done - bad.count != 1))
    bad.conclude()


def _parts(settings: ReorderSettings) -> dict[str, Part]:
    """The model's, with the rules that the settings name."""
    parts = {}
    if settings.model:
        parts = dict(load_model(model_folder(settings), settings.plugin_names())[0].parts)
    if settings.rules:
        stored = Part(meta={"kind": "tree"})
        if "preorder" in parts and not _is_btg(parts):
            stored = parts["preorder"]
        kind = stored.meta["kind"] if settings.preorder == "auto" else settings.preorder
        part = rules_part(kind, read_rules(kind, settings.rules, settings.encoding))
        if kind == stored.meta["kind"]:  # its n-gram model stays
            part = Part(stored.arrays | part.arrays, stored.meta)
        if kind == "chunk" and "words" not in part.arrays and settings.output_format != "plf":
            raise HpbgpuError(
                "Chunk rules alone give many orders, and no best one. Add output_format=plf, or a "
                "model=… trained with preorder=chunk, whose n-grams choose."
            )
        parts["preorder"] = part
    if not parts.keys() & {"preorder", "order"}:
        found = f"model={settings.model} does not reorder its source. " if settings.model else ""
        raise HpbgpuError(
            f"{found}Name a model trained with preorder=btg, preorder=tree, preorder=chunk or "
            "system=syntax, or rules, as in rules=english-hindi."
        )
    return parts


def _is_btg(parts: dict[str, Part]) -> bool:
    return "preorder" in parts and parts["preorder"].meta.get("kind") == "btg"


def _parser(settings: ReorderSettings, treebank: str, runtime: Runtime) -> Part:
    from hpbgpu.parser.stages import check_treebank, parser_part
    from hpbgpu.stages.cache import Stages

    check_treebank(treebank, "treebank", settings.encoding)
    cache = Path(settings.cache).expanduser() if settings.cache else user_cache() / "stages"
    return parser_part(Stages(cache), treebank, settings.parser, runtime, settings.encoding)


def _blocks(sentences: list[Segment]) -> Iterator[list[Segment]]:
    starts = offsets_of(list(map(len, sentences)))[:-1]
    cuts = np.flatnonzero(np.diff(starts // _BLOCK_WORDS, prepend=-1)).tolist()
    return (sentences[block] for block in map(slice, cuts, [*cuts[1:], None]))


def _lines(
    reorderer: Reorderer,
    splitter: TextProcessor | None,
    output_format: str,
    sentences: list[Segment],
) -> list[str]:
    """A lattice has the tokens that the decoder reads. Otherwise a word that the model splits
    stays whole, and stands where the first of its pieces to come does."""
    read = sentences
    if splitter:
        # A protected span may hold spaces, and must stay one token.
        texts = [" ".join("_".join(t.split()) or "_" for t in line.tokens) for line in sentences]
        read = [Segment(splitter.source_tokens(text)) for text in texts]
    if output_format == "plf":
        return list(map(format_plf, reorderer.line_lattices(read)))
    orders = reorderer.line_orders(read)
    if splitter:
        orders = [
            list(dict.fromkeys(owners[piece] for piece in order))
            for owners, order in zip(map(splitter.source_owners, texts), orders, strict=True)
        ]
    if output_format == "permutation":
        return [" ".join(map(str, order)) for order in orders]
    return [
        " ".join(bare(line.tokens[place]) or line.tokens[place] for place in order)
        for line, order in zip(sentences, orders, strict=True)
    ]
