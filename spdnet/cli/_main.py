"""From the command line to a verb or its help, and from any failure to one message."""

import argparse
import os
import re
import sys
import textwrap
from collections.abc import Sequence

import spdnet
from spdnet.cli._keys import GROUPS, choices, config_text, did_you_mean
from spdnet.cli._messages import complain, explain, plain_warnings, say
from spdnet.cli._startup import collect_rarely

VERBS = {
    "train": "Fit one model, and score it on held-out trials.",
    "evaluate": "Cross-validate a model within sessions, across sessions or across subjects.",
    "predict": "Apply a saved model to trials, covariances or recordings.",
    "export": "Write a saved model as ONNX or as a torch.export program.",
    "live": "Decode a Lab Streaming Layer stream as it comes, or replay a recording.",
}
# It has no config of its own, and so needs neither Hydra nor torch.
_COMMANDS = {"inspect": "Show what would be read from your files, and a command to train.", **VERBS}
_INSPECT_HELP = f"""\
Usage: spdnet inspect PATH [PATH ...] [KEY=VALUE ...]

{_COMMANDS["inspect"]}

  spdnet inspect recordings/ sfreq=250

PATH is a file, a folder, a pattern or a BIDS root. The keys are those of data=recordings, or of
data=arrays for trials that are already cut, with or without "data." before them:
"""
_EXAMPLES = {
    "train": "spdnet train data=arrays data.path=trials.npz model=tangent output_dir=run",
    "evaluate": "spdnet evaluate --multirun model=mdm,csp,spdnet protocol=within_session",
    "predict": "spdnet predict checkpoint=run/model.safetensors input=new.npz output=labels.csv",
    "export": "spdnet export checkpoint=run/model.safetensors output=model.onnx",
    "live": "spdnet live checkpoint=run stream=MyAmplifier confidence=0.7",
}
_FLAGS = """\
Flags:
  --cfg job          print the whole config, with the options of the chosen data and model
  --multirun         run every combination of KEY=A,B,...
  --config-dir DIR   also look for config files there
  --config-name NAME start from that config file"""


def overview() -> str:
    return "\n".join(
        [
            "Usage: spdnet COMMAND [KEY=VALUE ...]\n",
            "Learn on covariance (SPD) matrices of EEG.\n\nCommands:",
            *(f"  {verb:<10}{purpose}" for verb, purpose in _COMMANDS.items()),
            "\n`spdnet train` alone runs on simulated EEG. `spdnet COMMAND --help` lists the keys.",
        ]
    )


def verb_help(verb: str) -> str:
    if verb == "inspect":
        keys = re.sub(r"(?s).*\npath:[^\n]*", "", config_text("data/recordings")).rstrip()
        return _INSPECT_HELP + textwrap.indent(keys, "  ")
    fits = verb in ("train", "evaluate")
    parts = [f"Usage: spdnet {verb} [KEY=VALUE ...]", VERBS[verb], f"  {_EXAMPLES[verb]}", _FLAGS]
    if fits:
        groups = (f"{name}={'|'.join(choices(name))}" for name in GROUPS)
        wrapped = (
            textwrap.fill(line.replace("|", " | "), 96, subsequent_indent="  ") for line in groups
        )
        parts.append("Choices:\n" + textwrap.indent("\n".join(wrapped), "  "))
    keys = "\n".join(_keys(name) for name in ((verb, "run", "base", "fit") if fits else (verb,)))
    note = " (a model or a paradigm may set others)" if fits else ""
    return "\n\n".join([*parts, f"Keys and defaults{note}:\n{textwrap.indent(keys, '  ')}"])


def _keys(name: str) -> str:
    text = config_text(name)
    return re.sub(r"(?m)^(#.*\n)*defaults:\n(  - .*\n)+|^# @package.*\n", "", text).strip()


_USAGE_ERROR, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``spdnet VERB [KEY=VALUE ...]``, and return the exit status.

    Args:
        argv: the words after ``spdnet``; by default, those of the command line.
    """
    verb, *rest = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if verb in ("-h", "--help", "help", "--version"):
        say(f"spdnet {spdnet.__version__}" if verb == "--version" else overview())
        return 0
    if verb not in _COMMANDS:
        complain(
            f"There is no command {verb}.{did_you_mean(verb, _COMMANDS)} "
            f"Choose one of {', '.join(_COMMANDS)}."
        )
        return _USAGE_ERROR
    if {"-h", "--help"} & {*rest}:
        say(verb_help(verb))
        return 0
    try:
        options = _parse_paths(rest) if verb == "inspect" else _parse(rest)
    except argparse.ArgumentError as error:
        complain(f"{error} See spdnet {verb} --help.")
        return _USAGE_ERROR
    if not options.cfg:
        say(f"spdnet {spdnet.__version__}: {verb}")
    if argv is None:
        collect_rarely()
    try:
        with plain_warnings():
            if verb == "inspect":
                return _inspect(options.paths, options.overrides)
            from spdnet.cli._hydra import launch

            return launch(verb, **vars(options))
    except KeyboardInterrupt as interruption:
        complain(f"Interrupted. {interruption}".strip())
        return _INTERRUPTED
    except Exception as error:
        complain(explain(error))
        return 1


def _inspect(paths: list[str], overrides: list[str]) -> int:
    from spdnet.data import describe

    options = {}
    if overrides:
        from spdnet.cli._hydra import data_options

        options = data_options(overrides)
    say("\n".join(describe(paths or options.pop("path"), **options)))
    return 0


def _parse_paths(words: list[str]) -> argparse.Namespace:
    is_key = [bool(re.match(r"[a-z_.]+=", word)) and not os.path.lexists(word) for word in words]
    overrides = [word for word, own in zip(words, is_key, strict=True) if own]
    paths = [word for word in words if word not in overrides]
    if flags := [word for word in paths if word.startswith("-") and not os.path.lexists(word)]:
        raise argparse.ArgumentError(None, f"Unknown option {flags[0]}. Write KEY=VALUE.")
    if bool(paths) == any(word.startswith(("path=", "data.path=")) for word in overrides):
        raise argparse.ArgumentError(None, "Name the files once, as in spdnet inspect PATH.")
    return argparse.Namespace(paths=paths, overrides=overrides, cfg=None)


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-name", "-cn")
    options, overrides = parser.parse_known_args(arguments)
    options.overrides = overrides
    for word in overrides:
        if word.startswith("-") or not ("=" in word or word.startswith("~")):
            raise argparse.ArgumentError(None, f"Unknown option {word}. Write KEY=VALUE.")
    return options
