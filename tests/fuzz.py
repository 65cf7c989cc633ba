"""Coverage-guided fuzzing of the parsers that this project wrote. It is no part of the suite.

    pip install atheris
    python -m tests.fuzz columns 100 FOLDER

That runs for 100 CPU seconds. Only `HpbgpuError` may come out of a parser: the first input for
each other fault is saved in FOLDER, to be made a test.
"""

import inspect
import io
import logging
import os
import sys
import time
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import atheris

from hpbgpu.cli.compose import run_command
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import flatten
from hpbgpu.documents import delimited
from hpbgpu.documents.base import Request
from hpbgpu.exchange.importing import import_system
from hpbgpu.formats.arpa import read_arpa
from hpbgpu.formats.plf import format_plf, parse_plf
from hpbgpu.lm.compiling import compile_table
from hpbgpu.settings.commands import TrainSettings
from tests.support.peer_systems import ARPA, MOSES, MOSES_PHRASES, write_system
from tests.support.spans import CORPORA, check_line
from tests.text.test_spans import SPANS

# Not the modules that hold kernels: numba can't compile instrumented code.
PARSERS = (
    "documents.delimited documents.columns documents.headings "
    "text.lines text.fields text.lattice_building formats.arpa formats.plf exchange.configs "
    "exchange.moses_config exchange.moses_rules exchange.moses_reordering exchange.import_moses "
    "text.raw.spans text.raw.words text.raw.side text.raw.tags text.raw.writing text.raw.slots "
    "cli.overrides"
)
SLOW_SECONDS = 5

MOSES_FILES = [(files, name) for files in (MOSES, MOSES_PHRASES) for name in files]
MOSES_FILES = [(files, name) for files, name in MOSES_FILES if name != "lm.arpa"]
SETTINGS = [name for name, _ in flatten(TrainSettings())]


def columns(data):
    asked = (None, None, "2,1", "a,b")[data[0] % 4]
    list(delimited.units(io.BytesIO(data[1:]), Request("c.csv", ("de", "en"), columns=asked)))


def arpa(data):
    Path("lm.arpa").write_bytes(data)
    compile_table(read_arpa(Path("lm.arpa"))[1])


def plf(data):
    format_plf(parse_plf(data.decode(errors="ignore")).lattice)


def moses(data):
    files, name = MOSES_FILES[data[0] % len(MOSES_FILES)]
    ini = write_system(Path(), files)
    Path(name).write_bytes(data[1:])
    import_system(ini)


def overrides(data):
    """Nothing is run. Hydra's own settings and flags are left out, since they start launchers."""
    text = data[1:].replace(b"\0", b"").decode(errors="surrogateescape")
    typed = f"{SETTINGS[data[0] % len(SETTINGS)]}={text}" if data[0] < 224 else text
    if "hydra" not in typed and not typed.startswith("-"):
        run_command("train", TrainSettings, lambda *_, **__: None, [typed])


def spans(data):
    check_line(list(CORPORA)[data[0] % len(CORPORA)], data[1:].decode(errors="ignore"))


TABLES = (
    'de,en\n"ja, gut","yes ""a""\nb"\nnein,no\n',
    "sep=;\nTitle\nid;Source text;Translation\n1;ja;yes\n",
    '"ja\tyes\t\nnein"\tno\n',
    "A ||| B\nja ||| yes\n",
    "source_lang,target_lang,source,target\nen,de-AT,yes,ja\n",
    "English (UK),Wixarika\na b,c d\n",
)
VALUES = "a/b c", "[a,b]", "{a:1}", "${model}", "'a\\'", "1e9", "-1", "null", "range(1,3)", "4GB"
SEEDS = {
    columns: [bytes([n]) + text.encode() for text in TABLES for n in (0, 2)],
    spans: [
        bytes([n]) + f'1. <b>A {span}</b> ("b"). c<br/>'.encode() for n, span in enumerate(SPANS)
    ],
    arpa: [ARPA.encode()],
    plf: [
        rb"((('a',0.6,1),('a b',0.4,2),),(('*EPS*',1.0,1),('\x41\u00e4',1e-3,1),),)",
        b"((('a',1),),(('b',1),),) # positions 1 0",
    ],
    moses: [bytes([n]) + files[name].encode() for n, (files, name) in enumerate(MOSES_FILES)],
    overrides: [bytes([n]) + VALUES[n % len(VALUES)].encode() for n in range(0, 224, 3)]
    + [b"\xff" + text for text in (b"~seed", b"+a.b=1", b"data=multi30k", b"search={beam:2}")],
}


def instrument(module):
    """atheris's own hook would take the whole package."""
    classes = [each for each in vars(module).values() if inspect.isclass(each)]
    for owner in (module, *classes):
        for each in vars(owner).values():
            function = inspect.unwrap(each) if callable(each) else None
            if inspect.isfunction(function) and function.__module__ == module.__name__:
                atheris.instrument_func(function)


def main(name, seconds, folder):
    [target] = [each for each in SEEDS if each.__name__ == name]
    inputs = Path(folder, name, "inputs").absolute()
    inputs.mkdir(parents=True, exist_ok=True)
    os.chdir(inputs.parent)
    for number, seed in enumerate(SEEDS[target]):
        (inputs / str(number)).write_bytes(seed)
    for parser in PARSERS.split():
        instrument(import_module(f"hpbgpu.{parser}"))
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    with suppress(HpbgpuError):
        target(SEEDS[target][0])  # loads the kernels
    end, faults, runs = time.process_time() + float(seconds), set(), 0

    def attempt(data):
        nonlocal runs
        started, fault, runs = time.process_time(), None, runs + 1
        try:
            target(data or b"\0")
        except HpbgpuError:
            pass
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            fault = f"{type(error).__name__}-{Path(frame.filename).stem}-{frame.lineno}"
        if time.process_time() - started > SLOW_SECONDS:
            fault = "slow"
        if fault and fault not in faults:
            faults.add(fault)
            Path(fault).write_bytes(data)
        if time.process_time() > end:
            print(f"{name}: {runs} inputs, faults: {sorted(faults)}", flush=True)
            os._exit(bool(faults))  # libFuzzer's own limit counts wall time

    atheris.Setup([sys.argv[0], str(inputs), "-max_len=2000", "-print_funcs=0"], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
