"""From the command line to a verb, and from any failure to one message."""

import argparse
import sys
from collections.abc import Sequence

import spdnet
from spdnet.cli._help import VERBS, overview, verb_help
from spdnet.cli._messages import complain, explain, plain_warnings, say

_USAGE_ERROR, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``spdnet VERB [KEY=VALUE ...]``, and return the exit status."""
    verb, *rest = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if verb in ("-h", "--help", "help", "--version"):
        say(f"spdnet {spdnet.__version__}" if verb == "--version" else overview())
        return 0
    if verb not in VERBS:
        complain(f"There is no command {verb}. Choose one of {', '.join(VERBS)}.")
        return _USAGE_ERROR
    if {"-h", "--help"} & {*rest}:
        say(verb_help(verb))
        return 0
    try:
        options = _parse(rest)
    except argparse.ArgumentError as error:
        complain(f"{error} See spdnet {verb} --help.")
        return _USAGE_ERROR
    from spdnet.cli._hydra import launch

    try:
        with plain_warnings():
            return launch(verb, **vars(options))
    except KeyboardInterrupt as interruption:
        complain(f"Interrupted. {interruption}".strip())
        return _INTERRUPTED
    except Exception as error:
        complain(explain(error))
        return 1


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
