"""The user's own YAML files, as a source of configs for Hydra.

Hydra's reader of folders would want a defaults list in the main file, read the language `no` as
false, and take `model=…` for a config group wherever a folder is called `model`. This one knows
the command's settings, and remembers on which line each was given.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hpbgpu.cli.overrides import is_text, whole_intervals
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.schema import flatten

_ENDINGS = ".yaml", ".yml"
_Names = list[str]  # `list` is a method of a source


def config_folder() -> Path:
    """`conf/` is inside an installed package, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@dataclass
class UserConfigs:
    command: str
    schema: type
    folders: dict[str, Path] = field(default_factory=dict)  # by the flag that named each
    main: Path | None = None  # the file that takes the place of the command's own
    # Where each key of the files read so far stands. It is dotted, from the top of its file.
    places: dict[str, tuple[Path, int]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """Of the main config, for Hydra. It hides none of the shipped ones."""
        if self.main is None:
            return self.command
        name = re.sub(r"[^\w.=,+-]", "_", self.main.stem)
        return f"my_{name}" if _yaml_file(config_folder(), name) else name

    def has_group(self, name: str) -> bool:
        return any(any(_yaml_files(folder / name)) for folder in self.folders.values())

    def error_at(self, setting: str, problem: str) -> InputError | None:
        """The problem with its file and line, if one of the files gave that setting."""
        keys = (key for key in self.places if f".{setting}".endswith(f".{key}"))
        key = max(keys, key=len, default=None)
        return InputError(*self.places[key], problem) if key else None


class _InUse(metaclass=Singleton):
    """Hydra makes its plugins itself, and copies singletons to a launcher's processes."""

    configs: UserConfigs | None = None


@contextmanager
def user_configs(
    command: str, schema: type, flags: Mapping[str, str | None]
) -> Iterator[UserConfigs]:
    """While it lasts, Hydra finds the files that `flags` name, from the working folder."""
    configs, name = UserConfigs(command, schema), flags.get("--config-name")
    for flag in ("--config-path", "--config-dir"):
        if given := flags.get(flag):
            folder = Path(given).expanduser().absolute()
            if not folder.is_dir():
                advice = "Give a file to --config-name." if folder.exists() else "Check the path."
                raise HpbgpuError(f"{flag} {given} is not a folder. {advice}")
            configs.folders[flag] = folder
    if name:
        configs.main = _main_file(name, list(configs.folders.values()) or [Path.cwd()])
        if configs.main.parent not in (*configs.folders.values(), config_folder()):
            configs.folders["--config-name"] = configs.main.parent
    elif first := configs.folders.get("--config-path"):
        configs.main = _yaml_file(first, command) or _yaml_file(first, "config")
    if configs.main and configs.main.parent == config_folder() and not configs.folders:
        configs.main = None
    for plugin in (UserSource, UserFolders):
        Plugins.instance().register(plugin)
    _InUse().configs = configs
    try:
        yield configs
    finally:
        _InUse().configs = None


def _main_file(name: str, folders: list[Path]) -> Path:
    for folder in (*folders, config_folder()):
        if path := _yaml_file(folder, str(Path(name).expanduser())):
            return path
    there = sorted(path.stem for folder in folders for path in _yaml_files(folder))
    raise HpbgpuError(
        f"--config-name {name}: there is no such YAML file in {' or '.join(map(str, folders))}. "
        + (f"Use one of: {', '.join(there)}." if there else "Name its folder with --config-dir.")
    )


def _yaml_file(folder: Path, name: str) -> Path | None:
    names = [name] if name.endswith(_ENDINGS) else [name + ending for ending in _ENDINGS]
    return next((folder / each for each in names if (folder / each).is_file()), None)


def _yaml_files(folder: Path) -> Iterator[Path]:
    return (path for ending in _ENDINGS for path in folder.glob(f"*{ending}"))


class UserFolders(SearchPathPlugin):
    """As in Hydra, `--config-path` is searched before the shipped configs, and the rest after."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        configs = _InUse().configs
        for flag, folder in (configs.folders if configs else {}).items():
            # Only for display: Hydra keeps it in a config, where `${` would be read.
            shown = f"{UserSource.scheme()}://{folder}".replace("${", "$ {")
            if flag == "--config-path":
                search_path.prepend(flag, shown, SearchPathQuery(provider="main"))
            else:
                search_path.append(flag, shown)


class UserSource(ConfigSource):
    """One folder. Its provider is the flag that named it."""

    @staticmethod
    def scheme() -> str:
        return "user"

    @property
    def _configs(self) -> UserConfigs:
        configs = _InUse().configs
        assert configs is not None
        return configs

    @property
    def _folder(self) -> Path:
        return self._configs.folders[self.provider]

    def _file(self, config_path: str) -> Path | None:
        main = self._configs.main
        if main and config_path == self._configs.name:
            return main
        path = _yaml_file(self._folder, config_path)
        return None if path == main else path

    def available(self) -> bool:
        return True

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def is_group(self, config_path: str) -> bool:
        if config_path in dict(flatten(self._configs.schema())):
            return False
        return not config_path or any(_yaml_files(self._folder / config_path))

    def list(self, config_path: str, results_filter: ObjectType | None) -> _Names:
        folder, names = self._folder / config_path, set()
        if results_filter != ObjectType.GROUP:
            names |= {path.stem for path in _yaml_files(folder)}
        if results_filter != ObjectType.CONFIG:
            inside = (Path(config_path, path.name) for path in folder.iterdir())
            names |= {path.name for path in inside if self.is_group(path.as_posix())}
        return sorted(names)

    def load_config(self, config_path: str) -> ConfigResult:
        configs, path = self._configs, self._file(config_path)
        assert path is not None
        text = _text(path)
        config = _parsed(path, text, configs)
        header = re.match(r"(?:\s*#.*\n)*?\s*#\s*@package\s+(\S+)", text)
        package = header[1] if header else None
        if path == configs.main:
            config.defaults = _main_defaults(config, configs.command)
        elif config_path.startswith("experiment/"):
            package = package or "_global_"
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})


def _text(path: Path) -> str:
    """Not normalised, as a corpus would be: a path's accents must stay as they were written."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub(r"\r\n?", "\n", raw.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(path, line, "is not valid UTF-8. Save the file as UTF-8.") from None


def _parsed(path: Path, text: str, configs: UserConfigs) -> DictConfig:
    try:
        tree = yaml.compose(text, yaml.SafeLoader)
        if tree is not None and not isinstance(tree, yaml.MappingNode):
            problem = "holds no settings. Write one a line, as in `threads: 2`."
            raise InputError(path, tree.start_mark.line + 1, problem)
        config = OmegaConf.create(text)
    except (yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise InputError(
            path,
            mark and mark.line + 1,
            f"can't be read as YAML ({reason}). Indent with spaces, and quote unusual values.",
        ) from None
    assert isinstance(config, DictConfig)
    fields = dict(flatten(configs.schema()))
    texts = [f".{name}" for name, entry in fields.items() if is_text(entry)]
    for key, line, node in _entries(tree, ""):
        configs.places[key] = path, line
        is_number = node.tag.endswith((":bool", ":int", ":float"))
        if is_number and any(name.endswith(f".{key}") for name in texts):
            OmegaConf.update(config, key, node.value)  # as written: `no`, `007`
    params = OmegaConf.select(config, "hydra.sweeper.params", throw_on_resolution_failure=False)
    if isinstance(params, DictConfig):
        for name, sweep in params.items_ex(resolve=False):
            if name in fields and isinstance(sweep, str):
                params[name] = whole_intervals(fields[str(name)], sweep)
    return config


def _entries(node: yaml.Node | None, prefix: str) -> Iterator[tuple[str, int, yaml.Node]]:
    """Each dotted key under a YAML mapping, its line, and its value."""
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if key.value != "<<":  # a merged anchor has been seen where it was written
            yield f"{prefix}{key.value}", key.start_mark.line + 1, value
            yield from _entries(value, f"{prefix}{key.value}.")


def _main_defaults(config: DictConfig, command: str) -> list[Any]:
    """The main file's defaults list, with the command's own config under it.

    The groups that it does not list come after it, so that `experiment=…` wins over the file.
    """
    given = _as_dict(config).get("defaults") or []
    given = given if isinstance(given, list) else [given]
    if {command, f"{command}_settings"} & {str(entry).lstrip("/") for entry in given}:
        return given
    base = _as_dict(OmegaConf.load(config_folder() / f"{command}.yaml"))
    groups = [entry for entry in base["defaults"] if isinstance(entry, dict)]
    base["defaults"] = [entry for entry in base["defaults"] if entry not in groups]
    ConfigStore.instance().store(name=f"{command}_base", node=base)
    overrides = [entry for entry in given if _group(entry).startswith("override ")]
    listed = [entry for entry in given if entry not in overrides]
    listed += ["_self_"] * ("_self_" not in listed)
    chosen = {_group(entry).removeprefix("optional ").lstrip("/") for entry in listed}
    unlisted = [entry for entry in groups if _group(entry) not in chosen]
    return [f"{command}_base", *listed, *unlisted, *overrides]


def _group(entry: Any) -> str:
    return str(next(iter(entry), "")) if isinstance(entry, dict) else ""


def _as_dict(config: Any) -> dict[Any, Any]:
    contents = OmegaConf.to_container(config)
    assert isinstance(contents, dict)
    return contents
