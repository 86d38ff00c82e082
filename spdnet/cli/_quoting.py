"""Hydra's grammar refuses brackets, accents and more in a bare value. File names have them."""

import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

_PATHS = (
    *("checkpoint", "check", "input", "output", "output_dir"),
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
