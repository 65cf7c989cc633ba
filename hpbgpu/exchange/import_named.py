"""Turning a cdec or Joshua system into a model that gives the same scores."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.exchange.configs import LOG10_E, GrammarFile, NamedSystem
from hpbgpu.exchange.named_rules import Lexicon, NamedValues, read_grammar
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.grammar.listing import Listing, gaps_in, to_table
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.tables import grammar_part, lm_part, runs_part
from hpbgpu.settings.search import SearchSettings
from hpbgpu.text.vocabulary import RESERVED, UNKNOWN, Vocabulary

MOST_COLUMNS = 64  # the table is dense, so rarer features are summed into one more column
SPARSE = "SparseFeatures"
_WIDEST_SPAN = 1000

_Block = tuple[Listing, list[NamedValues]]


def import_named(system: NamedSystem, encoding: str) -> Model:
    parts: dict[str, Part] = {}
    specs: list[FeatureSpec] = []
    unknown_to, weights = {}, system.weights
    for number, lm in enumerate(system.language_models):
        log.info("Reading %s …", lm.path)
        name = f"lm{number or ''}"
        parts[name] = lm_part(*read_arpa(lm.path, system.unescape, encoding))
        if lm.order is not None and lm.order < (order := parts[name].meta["order"]):
            raise lm.line.error(
                f"{lm.path} has order {order}, and can't be cut to {lm.order}. Give its own order."
            )
        if any(spec.name == lm.name for spec in specs):
            raise lm.line.error(f"a second language model is called {lm.name}. Rename it.")
        options = {"part": name, "scale": LOG10_E}
        specs.append(FeatureSpec("lm", lm.name, [weights.get(lm.name, 0.0)], options))
        if lm.unknown_name:
            unknown_to[lm.unknown_name] = name

    lexicon = Lexicon(Vocabulary(), Vocabulary(), Vocabulary(), system.unescape)
    blocks = _read_blocks(system, lexicon, encoding)
    for name, part in unknown_to.items():
        unknown = lexicon.target.ids_in(Vocabulary.from_array(parts[part].arrays["words"]))
        for listing, values in blocks:
            lacking = listing.target.owners()[unknown[listing.target.values] == UNKNOWN]
            values.append(_column(lexicon, name, np.bincount(lacking)))

    columns = _choose_columns(blocks, lexicon.names, [*system.events, *unknown_to])
    listings = _with_scores(blocks, lexicon.names, columns, weights)
    rules = to_table(listings, len(lexicon.source), len(lexicon.target))
    grammar = grammar_part(rules, lexicon.source, lexicon.target)
    parts |= {f"{name}_runs": runs_part(grammar, lm) for name, lm in parts.items()}
    if system.text:
        parts["text"] = system.text

    for name in dict.fromkeys([*columns, *system.events]):
        specs.append(_spec(system, name, columns, unknown_to.get(name)))
    if rules.scores.shape[1] > len(columns):
        specs.append(FeatureSpec("table", SPARSE, [1.0], {"columns": [len(columns)]}))
    _report_weights(system, [*lexicon.names.ids, *(spec.name for spec in specs)], specs)
    search = SearchSettings(
        table_limit=system.table_limit, max_span=min(system.max_span, _WIDEST_SPAN) or 1
    )
    record = {"imported": system.tool}
    return Model({"grammar": grammar, **parts}, specs, search, system.copy_all, record)


def _read_blocks(system: NamedSystem, lexicon: Lexicon, encoding: str) -> list[_Block]:
    blocks = []
    for grammar in system.grammars:
        log.info("Reading %s …", grammar.path)
        for listing, values in read_grammar(grammar, system.label, lexicon, encoding):
            blocks.append((listing, [values, *_counted(grammar, listing, lexicon)]))
    return blocks


def _counted(grammar: GrammarFile, listing: Listing, lexicon: Lexicon) -> list[NamedValues]:
    gaps = gaps_in(listing.source)
    words = listing.source.lengths - gaps
    return [
        _column(lexicon, name, np.array(by_gaps, np.float32)[gaps] + per_word * words)
        for name, by_gaps, per_word in grammar.counts
    ]


def _column(lexicon: Lexicon, name: str, values: Array) -> NamedValues:
    rules = np.flatnonzero(values)
    return NamedValues(rules, np.full(len(rules), lexicon.names.intern(name)), values[rules])


def _choose_columns(blocks: list[_Block], names: Vocabulary, needed: list[str]) -> list[str]:
    """The commonest names, and any of `needed` that rules have, sorted."""
    uses = np.zeros(len(names))
    for _, values in blocks:
        for own in values:
            uses += np.bincount(own.names, minlength=len(names))
    uses[names.lookup(needed)] = np.inf
    chosen = np.argsort(-uses[RESERVED:], kind="stable")[:MOST_COLUMNS] + RESERVED
    if rest := len(names) - RESERVED - len(chosen):
        log.info("The %d rarest rule features become one, %s, with their weights.", rest, SPARSE)
    return sorted((names.words[name] for name in chosen), key=_natural)


def _natural(name: str) -> tuple[str, int, str]:
    """Puts tm_2 before tm_10."""
    return name.rstrip("0123456789"), len(name), name


def _with_scores(
    blocks: list[_Block], names: Vocabulary, columns: list[str], weights: dict[str, float]
) -> list[Listing]:
    place = np.full(len(names), len(columns))
    place[names.lookup(columns)] = np.arange(len(columns))
    factor = np.where(place < len(columns), 1, [weights.get(name, 0.0) for name in names.words])
    width = len(columns) + (len(names) - RESERVED > len(columns))
    listings = []
    for listing, values in blocks:
        scores = np.zeros((listing.source.rows, width), np.float32)
        for own in values:
            np.add.at(scores, (own.rules, place[own.names]), own.values * factor[own.names])
        listings.append(listing._replace(scores=scores))
    return listings


def _spec(system: NamedSystem, name: str, columns: list[str], lm: str | None) -> FeatureSpec:
    options: dict[str, Any] = {}
    if name in columns:
        options["columns"] = [columns.index(name)]
    if name in system.events or lm:
        options["events"] = system.events.get(name, {})
    if lm:
        options["unknown_to"] = lm
    kind = "sum" if len(options) > 1 else "table" if name in columns else "count"
    return FeatureSpec(kind, name, [system.weights.get(name, 0.0)], options)


def _report_weights(system: NamedSystem, known: list[str], specs: list[FeatureSpec]) -> None:
    """Both tools take these silently, though each is often a slip."""
    unused = sorted({name for name, weight in system.weights.items() if weight} - set(known))
    unweighted = [s.name for s in specs if s.name not in system.weights and s.name != SPARSE]
    for names, what in (
        (unused, "No feature has these names, so their weights are unused"),
        (unweighted, "These features have no weight, so they weigh 0"),
    ):
        if names:
            log.warning("%s: %s%s.", what, ", ".join(names[:20]), ", …" * (len(names) > 20))
