"""A command's arguments, sorted into overrides and Hydra's flags."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, field

from hpbgpu.core.errors import HpbgpuError, shown

_SHORT = {
    **{"-h": "--help", "-r": "--run", "-m": "--multirun", "-c": "--cfg", "-p": "--package"},
    **{"-i": "--info", "-sc": "--shell-completion"},
    **{"-cp": "--config-path", "-cn": "--config-name", "-cd": "--config-dir"},
}
_FLAGS = (*_SHORT.values(), "--hydra-help", "--version", "--resolve")
_FILE_FLAGS = "--config-path", "--config-name", "--config-dir"
_SHOWING = "--help", "--hydra-help", "--version", "--cfg", "--info", "--shell-completion"


@dataclass
class Arguments:
    overrides: list[str] = field(default_factory=list)  # as typed
    flags: dict[str, str | None] = field(default_factory=dict)  # by long name, with any value

    @property
    def only_shows(self) -> bool:
        """Whether Hydra prints something, and runs nothing."""
        return any(flag in self.flags for flag in _SHOWING)

    def hydra_flags(self) -> list[str]:
        """Less those that `user_configs.py` serves. Hydra refuses `-m` beside `--cfg`."""
        dropped = _FILE_FLAGS + (("--multirun", "--run") if self.only_shows else ())
        return [
            flag if value is None else f"{flag}={value}"
            for flag, value in self.flags.items()
            if flag not in dropped
        ]


def parse_arguments(arguments: list[str]) -> Arguments:
    parsed, rest = Arguments(), arguments[::-1]
    while rest:
        argument = rest.pop()
        if argument.startswith("-"):
            name, equals, value = argument.partition("=")
            flag = _SHORT.get(name, name)
            if flag not in _FLAGS:
                nearest = difflib.get_close_matches(name, _FLAGS, 1, 0.8)
                setting = f"Write {name.lstrip('-')}={value or '…'}."
                advice = f"Did you mean {nearest[0]}?" if nearest else setting
                raise HpbgpuError(f"{shown(argument)} is not an option. {advice}")
            parsed.flags[flag] = value if equals else _value(flag, rest)
        elif "=" in argument or argument.startswith("~"):
            parsed.overrides.append(argument)
        else:
            raise HpbgpuError(
                f"{shown(argument)} is not a setting. "
                "Write name=value, and quote a value with spaces."
            )
    return parsed


def _value(flag: str, rest: list[str]) -> str | None:
    """Takes the flag's value, if it has one, off the end of `rest`."""
    if flag in _FILE_FLAGS:  # any text: the folders of a sweep have `=` in their names
        if not rest:
            raise HpbgpuError(f"{flag} needs a value, as in --config-dir mine --config-name small.")
        return rest.pop()
    follows = rest and "=" not in rest[-1] and not rest[-1].startswith(("-", "~"))
    return rest.pop() if follows and flag in ("--cfg", "--package", "--info") else None
