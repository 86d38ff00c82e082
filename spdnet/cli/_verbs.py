"""Each verb calls one function and prints its result."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spdnet.cli._messages import say

Config = dict[str, Any]


def _fit(verb: str, config: Config) -> Any:
    from spdnet import training

    try:
        result = getattr(training, verb)(config, say)
    except KeyboardInterrupt:
        hint = f"To resume, run the same command with output_dir={config['output_dir']}"
        raise KeyboardInterrupt(hint + ", without overwrite" * config["overwrite"]) from None
    if result is not None:
        say(str(result))
        main_file = "model.safetensors" if verb == "train" else "results.csv"
        say(f"{'Model' if verb == 'train' else 'Results'}: {result.folder / main_file}")
        say(f"Report: {result.folder.resolve() / 'report.html'}")
    return result


def _output(config: Config) -> Path:
    for key in ("checkpoint", "output", "output_dir"):
        if not config[key]:
            raise ValueError(f"Give {key}=...")
    return Path(config["output_dir"]).expanduser() / Path(config["output"]).expanduser()


def _predict(config: Config) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from spdnet import inference

    output, decoder = _output(config), inference.load(config["checkpoint"], config["device"])
    keys = ("adapt", "chunk_size", "on_bad", "events", "variable", "axes")
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("Predicting", total=None)
        result = inference.predict_file(
            decoder,
            config["input"],
            output,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
            **{key: config[key] for key in keys},
        )
    say(str(result))


def _export(config: Config) -> None:
    from spdnet import inference

    output = _output(config)
    say(str(inference.export(inference.load(config["checkpoint"]), output)))


VERBS: dict[str, Callable[[Config], Any]] = {
    "train": functools.partial(_fit, "train"),
    "evaluate": functools.partial(_fit, "evaluate"),
    "predict": _predict,
    "export": _export,
}
