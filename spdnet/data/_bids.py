"""The tables that describe a recording in a BIDS dataset.

mne-bids finds them. We read them, because it misreads tables that a spreadsheet has saved.
"""

import re
from pathlib import Path

from spdnet._core.matching import channel_key
from spdnet._core.messages import fold, naming
from spdnet.data._table import is_missing, read_table


def sidecar(path: Path, suffix: str) -> Path | None:
    """The recording's own or inherited ``*_suffix.tsv``, if it lies in a BIDS dataset."""
    roots = (p for p in path.absolute().parents[2:4] if (p / "dataset_description.json").is_file())
    root = next(roots, None)
    if root is None or not re.fullmatch(r"sub-[^_]+_.*(eeg|meg|emg)\.\w+", path.name):
        return None
    from mne_bids import get_bids_path_from_fname

    try:
        place = get_bids_path_from_fname(path.absolute(), check=False).update(root=root)
    except KeyError as error:
        raise ValueError(f"Its name is not valid in a BIDS dataset: {error}.") from error
    found = place.find_matching_sidecar(suffix, ".tsv", on_error="ignore")
    return Path(found) if found else None


def described_channels(
    path: Path, names: list[str], encoding: str | None, notes: list[str]
) -> tuple[dict[str, str], list[str]]:
    """The kinds that ``*_channels.tsv`` gives the channels, and those that it marks as bad."""
    file = sidecar(path, "channels")
    if file is None:
        return {}, []
    with naming(file.name):
        found = read_table(file, encoding, notes).columns(["name"], ["type"])
        if found is None:
            raise ValueError("It needs a header with name and type.")
        columns, known = found[1], {channel_key(name): name for name in names}
        listed = [known.get(channel_key(name), "") for name in columns["name"]]
        if not any(listed):
            raise ValueError("It names none of the recording's channels. Correct the names.")
    kinds = {
        name: fold(kind)
        for name, kind in zip(listed, columns["type"], strict=True)
        if not is_missing(kind) and not fold(kind).startswith("meg")  # the file knows those better
    }
    status = zip(listed, columns.get("status", []), strict=False)
    return kinds, [name for name, word in status if name and fold(word) == "bad"]
