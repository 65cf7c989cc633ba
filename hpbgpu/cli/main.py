"""`hpbgpu COMMAND …`: picks the command, and turns errors into short messages."""

from __future__ import annotations

import atexit
import difflib
import errno
import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from hpbgpu import __version__
from hpbgpu.cli.commands import COMMANDS
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.progress import log

_INTERRUPTED, _CLOSED_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None, command: str | None = None) -> int:
    """Returns the exit status. With no `arguments`, the process is ours, and they are its own."""
    if arguments is None:
        # Imports make many objects and little garbage, and collecting them slows start and exit.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        arguments = sys.argv[1:]
    name, *rest = [command, *arguments] if command else list(arguments) or ["--help"]
    handler = _BarAwareHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        try:
            _run(name, rest)
        finally:
            sys.stdout.flush()  # here, where a closed pipe or a full disk is handled
    except BrokenPipeError:
        _drop_output()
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
        return _fail(_explain(error, name))
    except MemoryError:
        return _fail("Out of memory. Use fewer threads, or a machine with more.")
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        log.propagate = True
    return 0


def _run(name: str, arguments: list[str]) -> None:
    if name in ("--help", "-h", "help", "--version"):
        return print(f"hpbgpu {__version__}" if name == "--version" else _usage())
    if name not in COMMANDS:
        nearest = difflib.get_close_matches({"translate": "decode"}.get(name, name), COMMANDS, 1)
        guess = f"Did you mean {nearest[0]}? " if nearest else ""
        raise HpbgpuError(f"{name} is not a command. {guess}Use one of: {', '.join(COMMANDS)}.")
    from hpbgpu.settings.plain import plain_settings

    command = import_module(f"hpbgpu.cli.{COMMANDS[name][0]}")
    if name != "train" and (settings := plain_settings(command.SETTINGS, arguments)):
        command.run(settings)
    else:
        from hpbgpu.cli.compose import run_command

        run_command(name, command.SETTINGS, command.run, arguments)


def _usage() -> str:
    listing = "\n".join(f"  {name:<9}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        f"usage: hpbgpu COMMAND [setting=value …]\n\n{listing}\n\nFor example:\n\n"
        "  hpbgpu train data=multi30k model=runs/de-en\n"
        "  echo 'Ein Hund läuft.' | hpbgpu decode model=runs/de-en\n\n"
        "hpbgpu COMMAND --help shows an example and the settings."
    )


def _drop_output() -> None:
    """Or Python complains of what it could not write, at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explain(error: OSError, command: str) -> str:
    try:
        sys.stdout.flush()
    except OSError:
        _drop_output()
    # NumPy reports a short write with no error number.
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "written" in str(error):
        place = f" for {error.filename}" if error.filename else ""
        return (
            f"There is no room on the disk{place} ({error.strerror or error}). "
            "Earlier results are whole. Free some space, and run it again."
        )
    return (
        f"{error.filename or command}: {error.strerror or error}. "
        "Check the path and its permissions, and run it again."
    )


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
