"""What training and loading ask of a method. Its row in `catalog.py` names its recipe.

A recipe's module is imported whenever a model holds the method. So it imports its training code,
and PyTorch above all, inside the call that needs it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from hpbgpu.core.parallel.runtime import Runtime
    from hpbgpu.core.parts import Part
    from hpbgpu.model.description import FeatureSpec, Model
    from hpbgpu.model.loader import Loader
    from hpbgpu.search.contract import Feature
    from hpbgpu.search.protocols import Proposer, Rescorer, SourceStep
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.disk import Need
    from hpbgpu.stages.run import Run

# Word classes take these bytes for each token of their sample, and for each distinct word. A row
# of a network's tables takes the last, with its gradients and Adam's moments.
_TOKEN_BYTES, _WORD_BYTES, _ROW_BYTES = 15, 500, 3700


class Sizes(NamedTuple):
    """The size of the training text. Each field has the source's number, then the target's."""

    tokens: tuple[int, int]
    vocabulary: tuple[int, int]


class Needs(NamedTuple):
    memory: float = 0  # bytes that must be in memory at once, whatever the budget
    disk: Mapping[str, Need] = {}  # by the name of the stage
    operations: float = 0  # of floating point, to train a network that may take long


def word_class_needs(tokens: int, vocabulary: int) -> Needs:
    """The memory of a method with word classes, as most networks are. The text itself streams."""
    from hpbgpu.neural.word_classes import MOST_ROWS, MOST_TOKENS

    bounded = _TOKEN_BYTES * min(tokens, MOST_TOKENS) + _ROW_BYTES * min(vocabulary, MOST_ROWS)
    return Needs(bounded + _WORD_BYTES * vocabulary)


class Recipe:
    """Override what the method needs. The calls come in this order."""

    needs_table = False  # it stores something for each rule, so the grammar can't be an index

    @property
    def needs_exact_lm(self) -> bool:
        """Whether it reads the language model's n-grams, which a packed table does not list."""
        return False

    @property
    def stage_ahead(self) -> Callable[[Run], Part] | None:
        """A long stage of `train` that reads only the aligned corpus, so another process can."""
        return None

    def check(self, settings: TrainSettings) -> None:
        """Raise `HpbgpuError` now for what would fail only after the long stages."""

    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        """The method's memory and disk, so that a run which can't fit is refused early."""
        return Needs()

    def prepare(self, run: Run) -> Run:
        """In the phases before the search's: the run with the corpus that later phases see."""
        return run

    def with_links(self, run: Run) -> Run:
        """In the corpus's phase: the run again, once `run.aligned` is there."""
        return run

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        """Put trained parts in `model.parts`, and return features with their starting weights."""
        return []

    def load(self, loader: Loader, spec: FeatureSpec) -> Feature:
        """A feature of the search, from a saved model."""
        raise LookupError(f"{spec.name} is no feature of the search")

    def load_proposer(self, loader: Loader, specs: Sequence[FeatureSpec]) -> Proposer | None:
        """Asked of the second pass's first feature, with all of them: what adds to its lists."""
        return None

    def load_rescorer(self, loader: Loader, spec: FeatureSpec, earlier: int) -> Rescorer:
        """A feature of the second pass, which follows `earlier` values."""
        raise LookupError(f"{spec.name} is no feature of the second pass")

    def load_step(self, parts: Mapping[str, Part], runtime: Runtime) -> SourceStep:
        """What the method does to a sentence before the search."""
        raise LookupError("the method does not reorder its source")


class SystemRecipe:
    """What a value of the setting `system` stands for."""

    def validate(self, settings: TrainSettings, named: Collection[str]) -> TrainSettings:
        """The settings as this system runs them. `named` are those that the user gave."""
        return settings

    def plain_model(self, run: Run, lm: Part) -> Model:
        """The untuned model, before any method is added."""
        raise NotImplementedError
