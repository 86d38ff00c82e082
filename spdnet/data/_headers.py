"""What a recording's header declares, checked before MNE allocates for it."""

import re
from pathlib import Path
from typing import IO

from spdnet._core.limits import check_channels


def check_header(path: Path) -> None:
    suffix, size = path.suffix.lower(), path.stat().st_size
    with path.open("rb") as file:
        if suffix == ".vhdr":
            stated = re.search(rb"NumberOfChannels\s*=\s*(\d{1,30})", file.read(2**16), re.I)
            check_channels(int(stated[1]) if stated else 0)
        elif suffix == ".gdf" and (head := file.read(256)).startswith(b"GDF"):
            check_channels(int.from_bytes(head[252 : 256 if head[4:5] == b"1" else 254], "little"))
        elif suffix in (".edf", ".bdf") and size < (declared := _edf_bytes(file, suffix)):
            # MNE would read the part that is there, and lose the rest with only a warning.
            raise ValueError(
                f"It is truncated: its header declares {declared:,} bytes, but it has {size:,}. "
                "Copy it again."
            )


def _edf_bytes(file: IO[bytes], suffix: str) -> int:
    def number(place: int, length: int) -> int:
        try:
            file.seek(place)
            return int(file.read(length).strip(b"\0"))
        except (ValueError, OSError):
            raise ValueError(
                "It is truncated or not an EDF file: its header cannot be read. Copy it again."
            ) from None

    # A recorder that was never stopped leaves -1 records, and a file that is whole all the same.
    n_records, n_signals = max(number(236, 8), 1), number(252, 4)
    check_channels(n_signals)
    samples = sum(number(256 + 216 * n_signals + 8 * i, 8) for i in range(n_signals))
    return 256 * (n_signals + 1) + n_records * samples * (3 if suffix == ".bdf" else 2)
