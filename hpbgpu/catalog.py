"""Every system and every method, one row each. Training, loading and the report read these rows.

A row is plain data, and names its recipe as text. So a method's code is imported only when a run
chooses it or a model holds it. `docs/extending.md` shows how to add one.
"""

from __future__ import annotations

from enum import Enum, auto
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from hpbgpu.stages.recipe import Recipe, SystemRecipe


class Phase(Enum):
    """When a method acts in training. The first three change the corpus that later ones see."""

    CORPUS = auto()
    LINKS = auto()
    SOURCE_ORDER = auto()
    SEARCH = auto()
    SECOND_PASS = auto()


class SystemKind(NamedTuple):
    """A value of the setting `system`: the plain model that methods are added to."""

    recipe: str
    reordering: str  # what `reordering=auto` stands for
    tuner: str  # and `tuner=auto`, with no preset
    sections: tuple[str, ...] = ()  # of the settings, that no other system reads
    # The settings that choose methods, in the order of their features. That order fixes the
    # order of the weights, and so the result of tuning.
    choosers: tuple[str, ...] = ("reordering", "fluency.features", "fluency.normalise", "extras")

    def load_recipe(self) -> SystemRecipe:
        return _imported(self.recipe)


SYSTEMS = {
    "hiero": SystemKind("training.systems.hiero:HIERO", "maxent", "mira"),
    "phrase": SystemKind("training.systems.phrase:PHRASE", "msd", "mert"),
    "block": SystemKind("training.systems.block:BLOCK_SYSTEM", "none", "grid", ("block",)),
    "syntax": SystemKind(
        "training.systems.syntax:SYNTAX",
        "none",
        "mert",
        ("syntax",),
        ("fluency.features", "fluency.normalise", "reordering", "extras"),
    ),
}
ALL, CHART, STACK = tuple(SYSTEMS), ("hiero",), ("phrase", "syntax")
TABLES = "hiero", "phrase"  # those with an extracted table of Moses's four scores
BUILT_IN = ""  # in place of a setting: systems and imports add these features themselves


class Method(NamedTuple):
    name: str  # as typed: "joint"
    setting: str  # the one that chooses it: "reordering", "extras", "preorder", …
    phase: Phase
    recipe: str  # the module under hpbgpu, and the recipe in it: "features.joint.recipe:JOINT"
    kinds: tuple[str, ...] = ()  # those in a manifest that it loads; they never change
    systems: tuple[str, ...] = ALL
    sections: tuple[str, ...] = ()  # of the settings, that it reads
    pop_limit: int | None = None  # the chart's default, where its states split hypotheses
    conflicts: tuple[str, ...] = ()  # settings that rule it out: "name=value", or any "name"

    def load_recipe(self) -> Recipe:
        return _imported(self.recipe)


CORPUS, LINKS, SOURCE_ORDER, SEARCH, SECOND_PASS = Phase
_PARSING = "preorder=tree", "preorder=chunk"  # a parser needs whole words
_PREORDERED = "hiero", "phrase", "block"

# Extras and fluency features come in the order of their rows; reordering models in the user's.
# fmt: off
METHODS = (
    Method("table", BUILT_IN, SEARCH, "features.recipes:TABLE", ("table",)),
    Method("count", BUILT_IN, SEARCH, "features.recipes:COUNT", ("count",)),
    Method("sum", BUILT_IN, SEARCH, "features.recipes:SUM", ("sum",)),
    Method("lm", BUILT_IN, SEARCH, "features.ngram.recipe:LANGUAGE_MODEL", ("lm",)),
    Method("lattice", BUILT_IN, SEARCH, "reordering.phrase.recipe:LATTICE", ("lattice",)),
    Method("block", BUILT_IN, SEARCH, "reordering.phrase.recipe:BLOCK", ("block",)),
    Method("order", BUILT_IN, SOURCE_ORDER, "preorder.order.recipe:ORDER", ("order",)),

    Method("tree", "preorder", SOURCE_ORDER, "preorder.recipe:RULES",
           ("tree",), _PREORDERED, ("tree",)),
    Method("chunk", "preorder", SOURCE_ORDER, "preorder.recipe:RULES",
           ("chunk",), _PREORDERED, ("chunk",)),
    Method("btg", "preorder", SOURCE_ORDER, "preorder.btg.recipe:BTG",
           ("btg",), _PREORDERED, ("btg",)),

    Method("distance", "reordering", SEARCH, "reordering.phrase.recipe:DISTANCE",
           ("distance",), STACK),
    Method("msd", "reordering", SEARCH, "reordering.phrase.recipe:MSD",
           ("msd",), ("phrase",), ("msd",)),
    Method("relfreq", "reordering", SEARCH, "reordering.orientation.recipe:RELFREQ",
           ("relfreq",), TABLES, ("orientation",)),
    Method("maxent", "reordering", SEARCH, "reordering.orientation.recipe:MAXENT",
           ("maxent",), TABLES, ("orientation", "maxent")),
    Method("neural", "reordering", SEARCH, "reordering.orientation.recipe:NEURAL",
           ("neural",), TABLES, ("orientation", "neural"), pop_limit=700),
    Method("custom", "reordering", SEARCH, "reordering.orientation.recipe:CUSTOM",
           ("custom",), TABLES, ("orientation", "custom")),
    Method("rule", "reordering", SEARCH, "reordering.lexicalised.recipe:RULE",
           ("rule",), CHART, pop_limit=900),
    Method("huck", "reordering", SEARCH, "reordering.lexicalised.recipe:HUCK",
           ("huck",), CHART),
    Method("path", "reordering", SEARCH, "reordering.lexicalised.recipe:PATH",
           ("path", "path_banned"), CHART),
    Method("span", "reordering", SEARCH, "reordering.span.recipe:SPAN",
           ("span",), CHART, ("span",)),

    Method("words", "fluency.features", SEARCH, "features.fluency.recipe:WORDS",
           ("fluency",), STACK),
    Method("tags", "fluency.features", SEARCH, "features.fluency.recipe:TAGS", (), STACK),
    Method("counts", "fluency.features", SEARCH, "features.fluency.recipe:COUNTS", (), STACK),
    Method("fluency", "fluency.normalise", SEARCH, "features.fluency.recipe:NORMALISE", (), STACK),
    Method("all", "fluency.normalise", SEARCH, "features.fluency.recipe:NORMALISE", (), STACK),

    Method("stems", "extras", LINKS, "training.corpus_recipes:STEMS",
           conflicts=("data.alignment",)),
    Method("split", "extras", CORPUS, "training.corpus_recipes:SPLIT",
           (), TABLES, conflicts=_PARSING),
    Method("counts", "extras", SEARCH, "features.recipes:RARITY", ("rarity",), TABLES),
    Method("lengths", "extras", SEARCH, "features.lengths:LENGTHS",
           ("lengths",), TABLES, conflicts=("text=tokenized", "text=chars")),
    Method("classes", "extras", SEARCH, "features.ngram.recipe:CLASS_MODEL", (), TABLES),
    Method("joint", "extras", SEARCH, "features.joint.recipe:JOINT",
           ("joint",), TABLES, ("joint",)),
    Method("transformer", "extras", SECOND_PASS, "rescoring.guided.recipe:TRANSFORMER",
           ("transformer",), TABLES, ("transformer", "rescoring")),
    Method("forward", "extras", SECOND_PASS, "rescoring.recipe:FORWARD",
           ("forward",), TABLES, ("sequence", "rescoring")),
    Method("backward", "extras", SECOND_PASS, "rescoring.recipe:BACKWARD",
           ("backward",), TABLES, ("sequence", "rescoring")),
    Method("inverse", "extras", SECOND_PASS, "rescoring.recipe:INVERSE",
           ("inverse",), TABLES, ("sequence", "rescoring")),
    Method("memory", "extras", SECOND_PASS, "rescoring.recipe:MEMORY",
           ("memory",), TABLES, ("rescoring",)),
    Method("pretrained", "extras", SECOND_PASS, "rescoring.pretrained.recipe:PRETRAINED",
           ("pretrained",), TABLES, ("pretrained", "rescoring")),
    Method("mbr", "extras", SECOND_PASS, "rescoring.recipe:CONSENSUS",
           ("mbr",), TABLES, ("rescoring",)),
)
# fmt: on


def methods_of(setting: str) -> dict[str, Method]:
    """The rows that a setting chooses from, by name."""
    return {method.name: method for method in METHODS if method.setting == setting}


def method_of_kind(kind: str) -> Method:
    """The row that loads a manifest's `kind`. Raises `KeyError` if there is none."""
    return {known: method for method in METHODS for known in method.kinds}[kind]


def _imported(recipe: str) -> Any:
    module, name = recipe.split(":")
    return getattr(import_module(f"hpbgpu.{module}"), name)
