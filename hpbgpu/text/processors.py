"""Choosing the text processor: learning one for the setting `text`, or loading a model's."""

from __future__ import annotations

from collections.abc import Sequence

from hpbgpu.core.errors import DamageError, HpbgpuError
from hpbgpu.core.parts import Part
from hpbgpu.settings.commands import ProtectSettings
from hpbgpu.text.processing import Characters, EscapedText, TextProcessor


def learn_processor(
    mode: str,
    texts: Sequence[Sequence[str]],
    codes: Sequence[str],
    protect: ProtectSettings | None = None,
) -> TextProcessor:
    """For `text=mode`, from the lines and the language code of the source and of the target."""
    protect = protect or ProtectSettings()
    kinds = protect.chosen_kinds()
    if mode == "raw":
        from hpbgpu.text.raw.learning import learn_text

        return load_processor(learn_text(texts, codes, kinds, protect.pattern))
    if protect.pattern:
        raise HpbgpuError(f"protect.pattern needs text=raw, as text={mode} protects nothing.")
    return Characters() if mode == "chars" else TextProcessor()


def load_processor(part: Part | None) -> TextProcessor:
    """The processor that a model's `text` part describes. With no part, text is tokenized."""
    if part is None:
        return TextProcessor()
    mode = part.meta["mode"]
    if mode == "raw" and "version" not in part.meta:
        from hpbgpu.text.legacy.processor import LegacyText

        return LegacyText(part)
    if mode == "raw":
        from hpbgpu.text.raw.processor import RawText

        return RawText(part)
    if mode == "chars":
        return Characters()
    if part.meta.get("escapes") == "joshua":
        from hpbgpu.text.joshua import JoshuaText

        return JoshuaText()
    if mode == "tokenized":
        return EscapedText() if part.meta.get("escapes") == "moses" else TextProcessor()
    raise DamageError(f"its text part has the unknown mode {mode!r}")
