"""Opening a model by its Hugging Face name or its folder, with none of its own code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from hpbgpu.core.errors import HpbgpuError, installing
from hpbgpu.core.parts import digest
from hpbgpu.core.progress import log
from hpbgpu.rescoring.pretrained.scoring import Network
from hpbgpu.settings.features import PretrainedSettings

SOURCE = "{source}"
_LONGEST = 1024  # tokens that a network reads at once
_SAMPLED_BYTES = 1 << 20


class Checkpoint:
    """Its configuration and tokenizer are read at once, and its weights when they are needed."""

    def __init__(self, settings: PretrainedSettings) -> None:
        try:
            import transformers
        except ImportError:
            raise HpbgpuError(
                f"A pretrained model needs transformers. Run {installing('pretrained')}."
            ) from None
        self._library, self.name = transformers, str(settings.model)
        folder = Path(self.name).expanduser()
        if folder.is_dir():
            self.name = str(folder.resolve())
        elif folder.is_absolute() or folder.exists() or self.name.startswith("."):
            raise HpbgpuError(
                f"pretrained.model={self.name} is no folder. Put the network there, as "
                "save_pretrained does, or give its Hugging Face name."
            )
        codes = {"src_lang": settings.source_code, "tgt_lang": settings.target_code}
        with self._opening():
            self._config = transformers.AutoConfig.from_pretrained(
                self.name, trust_remote_code=False
            )
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(
                self.name, trust_remote_code=False, **{k: v for k, v in codes.items() if v}
            )
        if len(self.tokenizer) <= len(self.tokenizer.all_special_ids):
            raise self._unfit("has no tokenizer. Save that in its folder too")
        if getattr(self._config, "quantization_config", None):
            raise self._unfit("is quantised, and would fetch kernels. Use the plain model")
        self.has_encoder = bool(self._config.is_encoder_decoder)
        self.prompt = settings.prompt or SOURCE * self.has_encoder
        self.reads_source = SOURCE in self.prompt
        limits = _LONGEST, getattr(self._config, "max_position_embeddings", 0) or 0
        self.longest = min(n for n in (*limits, self.tokenizer.model_max_length) if n > 0)

    @cached_property
    def version(self) -> str:
        """The hub's commit, or a hash of the start and the size of each file of the folder."""
        if not Path(self.name).is_dir():
            with self._opening():
                config = self._library.utils.cached_file(self.name, "config.json")
            return Path(str(config)).parent.name
        samples = []
        for path in sorted(filter(Path.is_file, Path(self.name).iterdir())):
            with path.open("rb") as file:
                samples.append([path.name, path.stat().st_size, file.read(_SAMPLED_BYTES).hex()])
        return digest(samples)

    def warn_unless(self, version: str) -> None:
        if version != self.version:
            log.warning("%s has changed since its weight was tuned. Train again.", self.name)

    def network(self, device: torch.device | None = None) -> Network:
        library = self._library
        kind = library.AutoModelForSeq2SeqLM if self.has_encoder else library.AutoModelForCausalLM
        with self._opening():
            # A configuration may name an attention kernel on the hub, so ours is given.
            module, report = kind.from_pretrained(
                self.name,
                trust_remote_code=False,
                weights_only=True,
                attn_implementation="eager",
                dtype=torch.float32,
                output_loading_info=True,
            )
        if missing := sorted(report["missing_keys"]):
            raise self._unfit(f"lacks the weights {missing[0]}. Use a model that predicts text")
        network = Network(module.eval().requires_grad_(False), self.longest)
        if network.looks_ahead:
            raise self._unfit("is neither causal nor sequence-to-sequence. Use one that is")
        network.module.to(device or "cpu")
        return network

    def _unfit(self, problem: str) -> HpbgpuError:
        return HpbgpuError(f"pretrained.model={self.name} {problem}.")

    @contextmanager
    def _opening(self) -> Iterator[None]:
        """The libraries raise errors of many kinds, and print more than a user needs."""
        logging: Any = self._library.utils.logging
        level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
        logging.set_verbosity_error()
        if Path(self.name).is_dir():
            logging.disable_progress_bar()
        try:
            yield
        except Exception as error:
            if "trust_remote_code" in str(error):
                raise self._unfit(
                    "needs code of its own, which is never run. Use a model that transformers knows"
                ) from None
            reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
            raise self._unfit(
                f"can't be opened: {reason}. Give the Hugging Face name or the folder of a causal "
                "or sequence-to-sequence model; a name needs the network on its first use"
            ) from None
        finally:
            logging.set_verbosity(level)
            if bars:
                logging.enable_progress_bar()
