"""`hpbgpu COMMAND …`: picks the command, and turns errors into short messages."""

from __future__ import annotations

import errno
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from hpbgpu import __version__
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log

# Each has a module here, with `SETTINGS` and `run`, and a config of its name in `conf/`.
COMMANDS = {
    "train": ("train", "train and tune a model on a parallel corpus"),
    "decode": ("decode", "translate text with a model"),
    "import": ("importing", "make a model from another tool's system"),
    "export": ("export", "write a model as a Moses system"),
    "align": ("align", "link the words of a parallel corpus"),
    "explain": ("explain", "show on a page how sentences were translated"),
    "report": ("report", "compare the runs of a sweep"),
}
_INTERRUPTED, _CLOSED_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    name, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("--help", "-h", "--version"):
        print(f"hpbgpu {__version__}" if name == "--version" else _usage())
        return 0
    handler = _BarAwareHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        _run(name, rest)
    except BrokenPipeError:
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # or Python complains at exit
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        return _fail(
            "Interrupted. Finished stages are cached, so the same command goes on from them."
            if name == "train"
            else "Interrupted.",
            _INTERRUPTED,
        )
    except HpbgpuError as error:
        return _fail(str(error))
    except OSError as error:
        remedy = (
            "Free some space"
            if error.errno in (errno.ENOSPC, errno.EDQUOT)
            else "Check the path and its permissions"
        )
        return _fail(
            f"{error.filename or name}: {error.strerror or error}. {remedy}, and run it again."
        )
    except MemoryError:
        return _fail("Out of memory. Use fewer threads, or a machine with more.")
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        log.propagate = True
    return 0


def _run(name: str, arguments: list[str]) -> None:
    if name not in COMMANDS:
        raise HpbgpuError(f"{name} is not a command. Use one of: {', '.join(COMMANDS)}.")
    from hpbgpu.cli.compose import run_command

    command = import_module(f"hpbgpu.cli.{COMMANDS[name][0]}")
    run_command(name, command.SETTINGS, command.run, arguments)


def _usage() -> str:
    listing = "\n".join(f"  {name:<9}{summary}" for name, (_, summary) in COMMANDS.items())
    return f"usage: hpbgpu COMMAND [setting=value …]\n\n{listing}\n\nhpbgpu COMMAND --help shows an example and the settings."


def _fail(message: str, status: int = 1) -> int:
    print(f"hpbgpu: error: {message}", file=sys.stderr)
    return status


class _BarAwareHandler(logging.Handler):
    """Writes above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(text, file=sys.stderr)
        else:
            print(text, file=sys.stderr)
