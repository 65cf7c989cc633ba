"""A Joshua system's `joshua.config`, and the glue grammar that it names."""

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
from hpbgpu.text.joshua import JoshuaText, unescape

_LANGUAGE_MODELS = ("LanguageModel", "StateMinimizingLanguageModel")
_FEATURES = (*_LANGUAGE_MODELS, "OOVPenalty", "WordPenalty", "PhrasePenalty", "ArityPhrasePenalty")
# Joshua compares option names in lower case, with no hyphens or underscores.
_READ = (
    "tm lm featurefunction weightsfile defaultnonterminal goalsymbol trueoovsonly "
    "numtranslationoptions"
)
# These change how Joshua searches or what it prints, and no derivation's score.
_HARMLESS = (
    "poplimit useuniquenbest topn outputformat includealignindex threads numparalleldecoders v "
    "maxlen amortize filtergrammar reorderinglimit nodotchart cachedrulessize inputtype inputfile "
    "servertype serverport nbestlist weightfile usesentspecifictm addcombinedcost usetreenbest "
    "usekenlm usecubeprune usebeamandthresholdprune"
)
_GLUE_RULES = {"<s>": "open", "[{0},1] [{1},2]": "glue", "[{0},1] </s>": "close"}
_DEFAULT_TABLE_LIMIT, _OOV_PENALTY = 20, -100

_Options = dict[str, list[Line]]  # each line holds just its value
_GlueValues = dict[str, dict[str | int, float]]  # by event, then by name or position
_OWN_GLUE: _GlueValues = {"glue": {0: 1}}  # when the config names none


def read_joshua(ini: Path, weights: Path | None = None, encoding: str = "utf-8") -> NamedSystem:
    options, lines = _read_options(ini, encoding)
    _refuse_unknown(options)
    for line in options["weightsfile"][-1:]:
        lines = config_lines(line.file(line.text), encoding) + lines
    lines += config_lines(weights, encoding) if weights else []
    limits = [line.whole(line.text) for line in options["numtranslationoptions"]]
    system = NamedSystem(
        "joshua",
        read_weights([line for line in lines if not line.text.startswith("//")], weights or ini),
        max_span=0,
        table_limit=[_DEFAULT_TABLE_LIMIT, *limits][-1],
        copy_all=_last(options, "trueoovsonly", "false").lower() != "true",
        label=_last(options, "defaultnonterminal", "X").strip("[]"),
        unescape=unescape,
        text=JoshuaText().part(),
    )
    owners = _add_grammars(system, options, encoding)
    if not system.grammars:
        raise InputError(
            ini, None, "names no grammar. Add tm = thrax -owner pt -maxspan 10 -path FILE."
        )
    for line in options["featurefunction"]:
        _add_feature(system, line, owners)
    return system


def _last(options: _Options, key: str, default: str) -> str:
    return options[key][-1].text if options[key] else default


def _read_options(ini: Path, encoding: str) -> tuple[_Options, list[Line]]:
    """The options, with their older forms rewritten, and the lines of weights."""
    options: _Options = defaultdict(list)
    weights = []
    for line in config_lines(ini, encoding):
        name, equals, value = map(str.strip, line.text.partition("="))
        key, words = re.sub("[-_]", "", name).lower(), value.split()
        if not equals:
            weights.append(line)
            continue
        if key == "lm" and len(words) == 6:
            kind = _LANGUAGE_MODELS[words[2] == "true"]
            key, value = "featurefunction", f"{kind} -lm_order {words[1]} -lm_file {words[5]}"
        elif key == "tm" and len(words) == 4 and words[1][0] != "-":
            value = "{} -owner {} -maxspan {} -path {}".format(*words)
        elif key == "lm" or not value:
            raise line.error(f"{shown(line.text)} lacks a value. Complete it, or remove it.")
        options[key if key in _READ.split() or key in _HARMLESS.split() else name].append(
            line._replace(text=value)
        )
    return options, weights


def _arguments(line: Line, *required: str) -> dict[str, str]:
    """The `-name value` pairs of a line. A name may stand alone."""
    found = dict(re.findall(r"\s-([a-zA-Z]\S+)(?:\s+(?!-[a-zA-Z]\S)(\S+))?", line.text))
    for name in required:
        if not found.get(name):
            raise line.error(f"this line lacks -{name} and its value. Add them.")
    return found


def _refuse_unknown(options: _Options) -> None:
    found = []
    for key, lines in options.items():
        for line in lines:
            kind = line.text.split()[0]
            if key == "featurefunction" and kind.removesuffix("FF") not in _FEATURES:
                found.append((line, f"the feature {kind}"))
            elif key == "featurefunction" and "class_map" in _arguments(line):
                found.append((line, f"{kind} -class_map"))
            elif key == "tm" and kind not in ("thrax", "hiero"):
                found.append((line, f"a grammar of the type {kind}"))
            elif kind.lower() == "false" or (key, kind) == ("search", "cky"):
                continue
            elif key not in _READ.split() and key not in _HARMLESS.split():
                found.append((line, f"the option {key} = {line.text}"))
    refuse_features(sorted(found), _FEATURES)


def _add_grammars(system: NamedSystem, options: _Options, encoding: str) -> list[str]:
    """Returns the owner of each of the system's grammars, and then the glue grammar's."""
    owners: list[str] = []
    glue = []
    for line in options["tm"]:
        arguments = _arguments(line, "owner", "maxspan", "path")
        owner, path = arguments["owner"], line.file(arguments["path"])
        if arguments["maxspan"] == "-1":
            goal = _last(options, "goalsymbol", "GOAL").strip("[]")
            glue.append((owner, _read_glue(path, goal, system.label, encoding)))
            if len(glue) > 1:
                raise line.error("this is a second glue grammar. Keep one.")
            continue
        span = line.whole(arguments["maxspan"])
        if owners and span != system.max_span:
            raise line.error("grammars with different spans can't be imported. Give one -maxspan.")
        system.max_span = span
        system.grammars.append(GrammarFile(path, f"tm_{owner}_", unnamed_sign=-1))
        owners.append(owner)
    owner, rules = glue[0] if glue else ("glue", _OWN_GLUE)
    for event, values in rules.items():
        for name, value in values.items():
            system.count(name if isinstance(name, str) else f"tm_{owner}_{name}", **{event: value})
    return [*owners, owner]


def _read_glue(path: Path, goal: str, label: str, encoding: str) -> _GlueValues:
    known = {side.format(goal, label): event for side, event in _GLUE_RULES.items()}
    rules: _GlueValues = {}
    for line in config_lines(path, encoding):
        head, source, target, values, *_ = (
            " ".join(column.split()) for column in (line.text + "|||" * 3).split("|||")
        )
        if (head, source, target) == (f"[{goal}]", *[f"<s> [{label},1] </s>"] * 2):
            log.warning(
                "%s, line %d: the glue rule for a sentence of one block is left out, so such a "
                "sentence is scored as a glued one.",
                path,
                line.number,
            )
            continue
        if head != f"[{goal}]" or source not in known or target != source:
            raise line.error(
                "this is not one of Joshua's three usual glue rules, which alone can be "
                "imported. Remove it."
            )
        pairs = [value.rpartition("=") for value in values.split()]
        unnamed = [-line.real(value) for name, _, value in pairs if not name]
        rules[known[source]] = {name: line.real(value) for name, _, value in pairs if name}
        rules[known[source]].update(enumerate(unnamed))
    if len(rules) != len(known):
        raise InputError(path, None, "lacks one of Joshua's three glue rules. Restore it.")
    return rules


def _add_feature(system: NamedSystem, line: Line, owners: list[str]) -> None:
    kind, arguments = line.text.split()[0].removesuffix("FF"), _arguments(line)
    if kind == "OOVPenalty":
        system.count(kind, copy=_OOV_PENALTY)
    elif kind == "WordPenalty":
        amount = line.real(arguments["value"]) if "value" in arguments else -LOG10_E
        system.count(kind, word=amount, open=amount, close=amount)  # the marks count as words
    elif kind == "PhrasePenalty":
        _count_rules(system, kind, arguments.get("owner", "pt"), owners, (1, 1, 1))
    elif kind == "ArityPhrasePenalty":
        arguments = _arguments(line, "owner", "min-arity", "max-arity")
        fewest, most = (line.whole(arguments[key]) for key in ("min-arity", "max-arity"))
        by_gaps = tuple(float(fewest <= gaps <= most) for gaps in range(3))
        _count_rules(system, "ArityPenalty", arguments["owner"], owners, by_gaps)
    else:
        arguments = _arguments(line, "lm_file", "lm_order")
        name = f"lm_{len(system.language_models)}"
        unknown = f"{name}_oov" if "oov_feature" in arguments else None
        order = line.whole(arguments["lm_order"]) if kind == "LanguageModel" else None
        path = line.file(arguments["lm_file"])
        system.language_models.append(LanguageModelFile(name, path, line, unknown, order))


def _count_rules(
    system: NamedSystem, name: str, owner: str, owners: list[str], by_gaps: tuple[float, ...]
) -> None:
    """A feature of the rules that have this owner."""
    system.count(name, copy=by_gaps[0] * (owner == "oov"))
    if owner == owners[-1]:
        system.count(name, open=by_gaps[0], close=by_gaps[1], glue=by_gaps[2])
    for grammar, own in zip(system.grammars, owners, strict=False):
        if own == owner:
            grammar.counts.append(RuleCount(name, by_gaps))
