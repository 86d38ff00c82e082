"""Composing configs and launching sweeps. ``@hydra.main`` is left out: it reads ``sys.argv``,
prints tracebacks, and writes into the output folder before anything has been checked."""

import functools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from spdnet._core.settings import flatten
from spdnet.cli import _verbs
from spdnet.cli._keys import GROUPS, did_you_mean, unknown_key
from spdnet.cli._messages import resumable, say
from spdnet.cli._sweep import Job, finish_sweep, run_job


def launch(
    verb: str,
    overrides: Sequence[str],
    *,
    multirun: bool = False,
    cfg: str | None = None,
    resolve: bool = False,
    config_dir: str | None = None,
    config_name: str | None = None,
) -> int:
    name, quoted = config_name or verb, [quote(each, sweeps=multirun) for each in overrides]
    with _session(config_dir), _plain_errors(name, quoted):
        if cfg:
            mode = RunMode.MULTIRUN if multirun else RunMode.RUN
            say(_as_yaml(_compose(name, quoted, mode), cfg, resolve))
            return 0
        if multirun:
            return _sweep(verb, name, quoted)
        config = _as_dict(_compose(name, quoted))
    _verbs.run(verb, config, overrides)
    return 0


def compose(verb: str, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The config that ``spdnet VERB OVERRIDES`` runs with.

    >>> compose("train", ["model=mdm", "data.paradigm=ssvep"])["preprocessing"]["bands"]
    'stimuli'
    """
    with _session(None), _plain_errors(verb, overrides):
        return _as_dict(_compose(verb, [quote(override) for override in overrides]))


def data_options(overrides: Sequence[str]) -> dict[str, Any]:
    """The values of a data config's keys, which may lack their prefix.

    >>> data_options(["data=recordings", "sfreq=250", "data.events=[1:2,T2:é]"])
    {'sfreq': 250, 'events': ['1:2', 'T2:é']}
    """
    own = (each.removeprefix("data.") for each in overrides if not each.startswith("data="))
    with _plain_errors("train", ()):
        parsed = OverridesParser.create().parse_overrides([quote(f"data.{each}") for each in own])
    if several := [each.input_line for each in parsed if each.is_sweep_override()]:
        raise ValueError(f"{several[0]} has several values. Write a list as [a,b].")
    return {each.key_or_group.removeprefix("data."): each.value() for each in parsed}


class _OwnConfigs(SearchPathPlugin):
    """Adds the folder of ``--config-dir``, after our own."""

    folder: Path | None = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folder is not None:
            search_path.append("command-line", f"file://{self.folder}")


@contextmanager
def _session(config_dir: str | None) -> Iterator[None]:
    if config_dir is not None:
        if not Path(config_dir).is_dir():
            raise ValueError(f"--config-dir {config_dir} is not a folder.")
        _OwnConfigs.folder = Path(config_dir).resolve()
        Plugins.instance().register(_OwnConfigs)
    outer = GlobalHydra.instance().hydra  # of a program that calls us and uses Hydra itself
    GlobalHydra.instance().clear()
    try:
        hydra.initialize_config_module("spdnet.configs", "spdnet", version_base="1.3")
        yield
    finally:
        GlobalHydra.instance().hydra, _OwnConfigs.folder = outer, None


def _load(name: str, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
    if mode == RunMode.RUN:
        return hydra.compose(name, list(overrides), return_hydra_config=True)
    return GlobalHydra.instance().config_loader().load_configuration(name, list(overrides), mode)


def _as_yaml(config: DictConfig, part: str, resolve: bool) -> str:
    keys = [str(key) for key in config if part == "all" or (key == "hydra") == (part == "hydra")]
    return OmegaConf.to_yaml(OmegaConf.masked_copy(config, keys), resolve=resolve).rstrip()


def _compose(name: str, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
    config = _load(name, overrides, mode)
    _check_additions(name, config, overrides)
    implied = _implied_paradigm(config, overrides)
    return _load(name, [*overrides, *implied], mode) if implied else config


def _check_additions(name: str, config: DictConfig, overrides: Sequence[str]) -> None:
    """Hydra lets ``+KEY=`` add anything, but nothing would read a new key at the top."""
    for key in (each.lstrip("+").partition("=")[0] for each in overrides if each[0] == "+"):
        if (top := key.partition(".")[0]) in config and top not in _load(name, []):
            raise ValueError(_unknown(key, name, overrides))


def _implied_paradigm(config: DictConfig, overrides: Sequence[str]) -> list[str]:
    """The override that picks the preset of the data's own paradigm, if that is needed."""
    if "data" not in config or any(each.startswith("paradigm=") for each in overrides):
        return []
    from spdnet.data import paradigm_of

    data: Any = OmegaConf.to_container(config.data, resolve=True)
    paradigm = paradigm_of(data)
    return [] if paradigm in (None, config.paradigm) else [f"paradigm={paradigm}"]


def _as_dict(config: DictConfig) -> dict[str, Any]:
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    if missing := sorted(OmegaConf.missing_keys(own)):
        raise ValueError(f"Give {' and '.join(f'{key}=...' for key in missing)}")
    plain: Any = OmegaConf.to_container(own, resolve=True)
    return plain


def _sweep(verb: str, name: str, overrides: list[str]) -> int:
    config = _load(name, overrides, RunMode.MULTIRUN)
    _check_additions(name, config, overrides)
    folder = config.output_dir
    if not any(each.startswith("output_dir=") for each in overrides):
        overrides = [*overrides, quote(f"output_dir={folder}")]  # or the clock would name another
    if verb in ("train", "evaluate") and Path(folder, "run.json").exists():
        raise ValueError("output_dir holds the results of a single run. Choose another folder.")
    # Hydra has no public call for a sweep but @hydra.main, hence the upper bound on its version.
    launcher: Any = GlobalHydra.instance().hydra
    with resumable(folder):
        batches = launcher.multirun(name, functools.partial(_job, verb, name), overrides, False)
    return finish_sweep([done.return_value for batch in batches for done in batch])


def _job(verb: str, name: str, config: DictConfig) -> Job:
    """One job of a sweep, in whichever process the launcher has put it."""
    facts = HydraConfig.get()
    overrides, folder = list(facts.overrides.task), facts.runtime.output_dir

    def work() -> Any:
        implied = _implied_paradigm(config, overrides)
        settings = _as_dict(_load(name, [*overrides, *implied]) if implied else config)
        if Path(settings.get("output", "")).is_absolute():
            raise ValueError("The jobs of a sweep would share this output. Make it relative.")
        return _verbs.run(verb, settings | {"output_dir": folder}, overrides)

    return run_job(work, overrides, Path(folder))


@contextmanager
def _plain_errors(name: str, overrides: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except HydraException as error:
        raise ValueError(_reword(error, name, overrides)) from error


def _reword(error: HydraException, name: str, overrides: Sequence[str]) -> str:
    message = str(error).strip()
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override}. Check its brackets, or put the value in quotes."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        extra = " submitit needs the extra spdnet[slurm]." if "submitit" in choice else ""
        hint = f"{did_you_mean(choice, error.options)} Choose one of {', '.join(error.options)}."
        return f"There is no {group} {choice}.{hint}{extra}"
    if unknown := re.match(r"Could not override '([^']+)'", message):
        return _unknown(unknown[1], name, overrides)
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", message):
        return f"{ambiguous[1]} has several values. Add --multirun, or write a list as [a,b]."
    return message.splitlines()[0]


def _unknown(key: str, name: str, overrides: Sequence[str]) -> str:
    config = _load(name, [])
    if "data" in config:  # the keys depend on the chosen groups; of a sweep's, take the first
        chosen = [each for each in overrides if each.partition("=")[0] in GROUPS]
        with suppress(HydraException):
            config = _load(name, [each.partition(",")[0] for each in chosen])
    plain: Any = OmegaConf.to_container(config)
    return unknown_key(key, dict(flatten(plain | {"hydra": {}})))


_PATHS = (
    *("checkpoint", "check", "input", "output", "output_dir"),
    *("pretrained", "stream"),
    *("data.path", "data.labels", "data.subject_pattern", "data.session_pattern"),
)
_ITEM = re.compile(r"""'[^']*'|"[^"]*"|[^\[\],]+""")
_ITEM_OF_MAPPING = re.compile(r"""'[^']*'|"[^"]*"|[^\[\]{},:]+""")


def _quoted(text: str) -> str:
    return text if text[:1] in "'\"" else QuotedString(text, Quote.single).with_quotes()


def _quoted_if_foreign(item: re.Match[str]) -> str:
    return item[0] if item[0].isascii() else _quoted(item[0].strip())


def quote(override: str, *, sweeps: bool = False) -> str:
    """
    >>> quote("data.path=rec [1], é.fif"), quote("data.events=[T1:é,T2:b]")
    ("data.path='rec [1], é.fif'", "data.events=['T1:é',T2:b]")
    """
    key, _, value = override.partition("=")
    key = "output_dir" if key in ("hydra.run.dir", "hydra.sweep.dir") else key
    if value in ("", "null") or value[0] in "'\"":
        return f"{key}={value}" if value else override
    if key.lstrip("+") not in _PATHS:
        items = _ITEM_OF_MAPPING if value.startswith("{") else _ITEM
        return f"{key}={items.sub(_quoted_if_foreign, value)}"
    is_list = value[0] == "[" and value[-1] == "]" and key == "data.path"
    if (is_list or (sweeps and key != "output_dir" and "," in value)) and not _exists(value):
        return f"{key}={_ITEM.sub(lambda item: _quoted(item[0].strip()), value)}"
    return f"{key}={_quoted(value)}"


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except OSError:  # a long list is too long for a file's name
        return False
