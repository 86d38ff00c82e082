"""What to tell a user whose key is not in the config."""

import difflib
import re
from collections.abc import Iterable
from importlib import resources

GROUPS = ("data", "model", "paradigm")
# What other tools call these keys.
_SYNONYMS = {
    "model": "checkpoint",
    "data": "input",
    "path": "input",
    "epochs": "max_epochs",
    "learning_rate": "lr",
    "device": "accelerator",
    "folds": "n_splits",
    "out": "output_dir",
}


def choices(group: str) -> list[str]:
    files = resources.files("spdnet.configs").joinpath(group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files)


def config_text(name: str) -> str:
    return resources.files("spdnet.configs").joinpath(f"{name}.yaml").read_text("utf-8")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The known word or dotted key that is nearest, as a question to append; or nothing.

    >>> did_you_mean("max_epoch", ["seed", "trainer.max_epochs"]), did_you_mean("x", ["seed"])
    (' Did you mean trainer.max_epochs?', '')
    """
    leaf = word.rpartition(".")[2].lower()

    def likeness(key: str) -> tuple[float, float]:
        own = key.rpartition(".")[2].lower()
        whole = difflib.SequenceMatcher(None, word.lower(), key.lower()).ratio()
        by_leaf = 0.9 if _SYNONYMS.get(leaf) == own else 0.0
        by_leaf = max(by_leaf, difflib.SequenceMatcher(None, leaf, own).ratio())
        # A shared group makes any two keys look alike, so it only breaks ties.
        return by_leaf if "." in word else max(by_leaf, whole), whole

    nearest = max((key for key in known if key != word), key=likeness, default=None)
    return f" Did you mean {nearest}?" if nearest and likeness(nearest)[0] > 0.6 else ""


def unknown_key(key: str, known: Iterable[str]) -> str:
    """``known`` are the dotted keys of the chosen data and model."""
    known = list(known)
    group, _, leaf = key.partition(".")
    owners = []
    if group in ("data", "model") and f"{group}.name" in known:
        line = re.compile(rf"^{'  ' * (group == 'model')}{re.escape(leaf)}:", re.MULTILINE)
        owners = [name for name in choices(group) if line.search(config_text(f"{group}/{name}"))]
    if owners:
        hint = f" It belongs to {' or '.join(f'{group}={name}' for name in owners[:4])}."
        hint += did_you_mean(key, (each for each in known if each.startswith(f"{group}.")))
    else:
        hint = did_you_mean(key, {*known, *(each.partition(".")[0] for each in known)} - {"hydra"})
    return f"Unknown option {key}.{hint} --cfg job lists all that apply."
