"""Each verb calls one function and prints its result."""

import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from spdnet._core.settings import parse
from spdnet.cli._bars import showing
from spdnet.cli._messages import resumable, say
from spdnet.cli._startup import import_sklearn_lightly

Config = dict[str, Any]


def _fit(verb: str, config: Config, explicit: Collection[str]) -> Any:
    from spdnet import training

    with resumable(config["output_dir"]):
        result = getattr(training, verb)(config, say, explicit=explicit)
    if result is not None:
        say(str(result))
        main_file = "model.safetensors" if verb == "train" else "results.csv"
        say(f"{'Model' if verb == 'train' else 'Results'}: {result.folder / main_file}")
        say(f"Report: {result.folder.resolve() / 'report.html'}")
    return result


def _output(
    config: Config, needed: Sequence[str] = ("checkpoint", "input", "output", "output_dir")
) -> Path:
    for key in needed:
        if key in config and not config[key]:
            raise ValueError(f"Give {key}=...")
    path = Path(config["output_dir"]).expanduser() / Path(config["output"]).expanduser()
    is_taken = path.name in ("predictions.csv", "results.csv", "history.csv") and path.exists()
    if is_taken and path.with_name("run.json").exists():
        raise ValueError(f"{path} belongs to the run in that folder. Choose another output.")
    return path


@contextmanager
def _progress_bar(title: str) -> Iterator[Callable[[int, int], object] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _predict(config: Config) -> None:
    from spdnet import inference

    output = _output(config)
    decoder = inference.load(config["checkpoint"], config["device"], config["network"])
    keys: tuple[str, ...] = ("adapt", "domain", "chunk_size", "on_bad", "events", "step")
    keys += ("variable", "axes", "sfreq", "ch_names")
    with _progress_bar("Predicting") as progress:
        result = inference.predict_file(
            decoder,
            config["input"],
            output,
            progress=progress,
            **{key: config[key] for key in keys if key in config},
        )
    say(str(result))


def _export(config: Config) -> None:
    from spdnet import inference

    output = _output(config)
    decoder = inference.load(config["checkpoint"], network=config["network"])
    source = Path(config["checkpoint"]).expanduser()
    held_out = (source if source.is_dir() else source.parent) / "test_trials.npz"
    check = config["check"] or (held_out if held_out.is_file() else None)
    say(f"Tracing {decoder.name}, which can take a minute.")
    options = {key: config[key] for key in ("takes", "precision", "domain") if key in config}
    say(str(inference.export(decoder, output, check=check, **options)))


def _live(config: Config) -> None:
    from spdnet import inference

    output = _output(config, ("checkpoint", "output_dir")) if config["output"] else None
    own = ("checkpoint", "network", "device", "output", "output_dir")
    options = {key: value for key, value in config.items() if key not in own}
    if options.get("speed") == "auto":
        options["speed"] = 1 if sys.stdout.isatty() else None
    settings = parse(inference.LiveSettings, options)
    decoder = inference.load(config["checkpoint"], config["device"], config["network"])
    session = inference.LiveSession(decoder, settings, output)
    names = [str(name) for name in decoder.classes.tolist()]
    try:
        with (
            showing(names, decoder.task.has_classes) as show,
            closing(session.decisions(say)) as decisions,
        ):
            for decision in decisions:
                show(decision)
    finally:
        if session.has_begun:
            say(str(session))


def run(verb: str, config: Config, overrides: Sequence[str]) -> Any:
    import_sklearn_lightly()
    if verb in ("train", "evaluate"):
        return _fit(verb, config, [each.lstrip("+~").partition("=")[0] for each in overrides])
    return {"predict": _predict, "export": _export, "live": _live}[verb](config)
