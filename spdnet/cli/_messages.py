"""Failures and warnings as sentences, without tracebacks."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def say(text: str) -> None:
    """Print at once, even where the terminal cannot show a class's or a file's name."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as head, has had enough; the run goes on
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(message: str) -> None:
    print(f"spdnet: {message}", file=sys.stderr)


def explain(error: Exception) -> str:
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        return "".join(traceback.format_exception(error))
    # An error in a spawned rank arrives as the text of its traceback.
    message = str(error).strip()
    if type(error).__name__ == "ProcessRaisedException":
        return message.splitlines()[-1].removeprefix("ValueError: ")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | OSError):
        return message
    if type(error).__module__.startswith(("hydra", "omegaconf")):
        return message.splitlines()[0]
    cause = f"{type(error).__name__}: {message[:400]}"
    return f"{cause} (HYDRA_FULL_ERROR=1 shows where it happened.)"


@contextmanager
def resumable(folder: object) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        hint = f"To resume, repeat the command with output_dir={folder} and without overwrite."
        raise KeyboardInterrupt(hint) from None


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, without the line of source that raised it."""
    seen: set[str] = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
