"""A cdec system's `cdec.ini` and weights."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

from hpbgpu.core.errors import InputError, shown
from hpbgpu.core.progress import log
from hpbgpu.exchange.configs import (
    LOG10_E,
    GrammarFile,
    LanguageModelFile,
    Line,
    NamedSystem,
    RuleCount,
    config_lines,
    read_weights,
    refuse_features,
)

_FEATURES = ("KLanguageModel", "WordPenalty", "SourceWordPenalty", "ArityPenalty")
_READ = (
    "formalism grammar weights feature_function add_pass_through_rules scfg_max_span_limit "
    "scfg_default_nt"
)
# These change how cdec searches or what it prints, and no derivation's score.
_HARMLESS = re.compile(
    r"(cubepruning_pop_limit|intersection_strategy|density_prune|beam_prune)[23]?|show_\w+|goal"
    r"|(unique_)?k_best|quiet|input|scale_prune_srclen|warn_0_weight|freeze_feature_set"
    r"|forest_output|extract_rules|graphviz|mr_mira_compat"
)
_DEFAULT_SPAN = 10
_NO_PARSE_PENALTY = -100.0

_Options = dict[str, list[Line]]  # each line holds just its value


def read_cdec(ini: Path, weights: Path | None = None, encoding: str = "utf-8") -> NamedSystem:
    options = _read_options(ini, encoding)
    for line in options["formalism"]:
        if line.text.lower() != "scfg":
            raise line.error(f"the formalism {shown(line.text)} can't be imported: only scfg can.")
    _refuse_unknown(options)
    if not options["grammar"]:
        raise InputError(
            ini, None, "names no grammar. Add grammar=FILE; per-sentence grammars can't be used."
        )
    spans = [line.whole(line.text) for line in options["scfg_max_span_limit"]]
    weights = weights or _weights_file(ini, options)
    system = NamedSystem(
        "cdec",
        read_weights(config_lines(weights, encoding), weights),
        max_span=[_DEFAULT_SPAN, *spans][-1],
        table_limit=0,
        copy_all=bool(options["add_pass_through_rules"]),  # cdec ignores the value
        label=["X", *(line.text for line in options["scfg_default_nt"])][-1],
        grammars=[GrammarFile(line.file(line.text), "PhraseModel_") for line in options["grammar"]],
    )
    system.count("Glue", glue=1, open=-1)  # cdec's first block is not glued on
    if system.copy_all:
        system.count("PassThrough", copy=1)
    else:
        log.info("cdec would find no parse for an unknown word. Here it is copied, at a penalty.")
        system.count("Unknown", copy=1)
        system.weights["Unknown"] = _NO_PARSE_PENALTY
    for line in options["feature_function"]:
        _add_feature(system, line)
    return system


def _read_options(ini: Path, encoding: str) -> _Options:
    options: _Options = defaultdict(list)
    for line in config_lines(ini, encoding):
        key, equals, value = map(str.strip, line.text.partition("#")[0].partition("="))
        if not (equals and value):
            raise line.error(f"{shown(line.text)} is not an option. Write name=value.")
        options[key].append(line._replace(text=value))
    return options


def _refuse_unknown(options: _Options) -> None:
    found = []
    for key, lines in options.items():
        for line in lines:
            kind, *arguments = line.text.split()
            if key == "feature_function":
                if kind not in _FEATURES:
                    found.append((line, f"the feature {kind}"))
                elif flags := [word for word in arguments if word[0] == "-" and word != "-n"]:
                    found.append((line, f"{kind} {flags[0]}"))
            elif (key, kind) == ("add_extra_pass_through_features", "0"):
                continue
            elif key not in _READ.split() and not _HARMLESS.fullmatch(key):
                found.append((line, f"the option {key}={line.text}"))
    refuse_features(sorted(found), _FEATURES)


def _weights_file(ini: Path, options: _Options) -> Path:
    for line in options["weights"][-1:]:
        return line.file(line.text)
    beside = ini.with_name("weights")
    if not beside.is_file():
        raise InputError(ini, None, "names no weights. Give their file, as in weights=FILE.")
    log.info("%s names no weights, so they come from %s.", ini, beside)
    return beside


def _add_feature(system: NamedSystem, line: Line) -> None:
    kind, *arguments = line.text.split()
    counts = []
    if kind == "WordPenalty":
        system.count(kind, word=-LOG10_E)
    elif kind == "SourceWordPenalty":
        system.count(kind, copy=-LOG10_E)
        counts.append(RuleCount(kind, per_source_word=-LOG10_E))
    elif kind == "ArityPenalty":
        # A copy has no gap; cdec's glue rules have one for the first block, and then two.
        events = [{"copy": 1}, {"open": 1}, {"glue": 1, "open": -1}]
        for gaps, own in enumerate(events[: 1 + (line.whole(arguments[0]) if arguments else 2)]):
            system.count(f"Arity_{gaps}", **own)
            counts.append(RuleCount(f"Arity_{gaps}", tuple(gaps == n for n in range(3))))
    else:
        name = "LanguageModel"
        if "-n" in arguments[:-1]:
            place = arguments.index("-n")
            name, arguments = arguments[place + 1], arguments[:place] + arguments[place + 2 :]
        if len(arguments) != 1:
            raise line.error("this is not a language model. Write KLanguageModel [-n NAME] FILE.")
        unknown = f"{name}_OOV" if f"{name}_OOV" in system.weights else None
        system.language_models.append(
            LanguageModelFile(name, line.file(arguments[0]), line, unknown)
        )
    for grammar in system.grammars:
        grammar.counts += counts
