"""Keeping MOABB off the network while its files are on disk, and out of the user's MNE config."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import mne
from moabb.datasets import download

# Seconds to wait for a server to answer at all, and then for each part of a file.
_TIMEOUTS = (5, 60)
_DATASET_PATH = re.compile(r"MNE_DATASETS_.+_PATH")


def _data_folder(path: str | None) -> Path:
    """``path``, or else MNE_DATA, $SPDNET_DATA/mne_data if it exists, or ~/mne_data."""
    configured = path or mne.get_config("MNE_DATA")
    if configured:
        return Path(configured).expanduser().absolute()
    shared = Path(os.environ.get("SPDNET_DATA", "")) / "mne_data"
    if os.environ.get("SPDNET_DATA") and shared.is_dir():
        return shared.absolute()
    return Path.home() / "mne_data"


@contextmanager
def local_files_first(path: str | None, what: str) -> Iterator[None]:
    """Within the block MOABB downloads only what is missing, and a failure says what to do."""
    retrieve, folder = download.retrieve, _data_folder(path)

    def fetch(url: str, known_hash: str | None, **options: Any) -> str:
        target = Path(options["path"], options.get("fname") or "")
        if target.is_file():
            return str(target)
        getattr(options.get("downloader"), "kwargs", {}).setdefault("timeout", _TIMEOUTS)
        try:
            return retrieve(url, known_hash, **options)
        except OSError as error:  # the errors of requests are among these
            raise ValueError(
                f"{what} is missing the file {target}, and it could not be downloaded "
                f"({_cause(error)}). Connect to the network, or fetch {url} and the files beside "
                "it elsewhere and put them there. If you have them already, point data.path or "
                "MNE_DATA to their mne_data folder."
            ) from error

    # MOABB writes to the config file when MNE_DATA is unset, and by default asks its mirror for
    # every subject, on disk or not.
    provider = mne.get_config("MOABB_DOWNLOAD_PROVIDER") or "upstream"
    variables = {"MNE_DATA": str(folder), "MOABB_DOWNLOAD_PROVIDER": provider}
    if path:  # a dataset's own setting would go before MNE_DATA
        own = (key for key in [*mne.get_config(), *os.environ] if _DATASET_PATH.fullmatch(key))
        variables |= dict.fromkeys(own, str(folder))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with patch.dict(os.environ, variables), patch.object(download, "retrieve", fetch):
            yield
    except (OSError, download.NemarDownloadError, download.DatasetDownloadError) as error:
        raise ValueError(
            f"{what} is missing from {folder}, and could not be downloaded ({_cause(error)}). "
            "Connect to the network, copy the dataset's folder there, or point data.path or "
            "MNE_DATA to a folder that holds it or can be written."
        ) from error


def _cause(error: Exception) -> str:
    if {"ConnectionError", "Timeout"} & {kind.__name__ for kind in type(error).__mro__}:
        return "no network connection"
    return str(error).split("\n")[0][:200]
