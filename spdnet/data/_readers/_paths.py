"""Which files a path stands for, and the subject and session that each file's path names."""

import dataclasses
import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spdnet._core.messages import listing, naming, natural_key
from spdnet.data._readers._classes import SPLIT_NAME, name_before_class, named_in
from spdnet.data._readers._events import SIDE_FILE, base_name
from spdnet.data._readers._index import indexed, with_root
from spdnet.data._readers._labels import NAMES
from spdnet.data._readers._recording import Owners
from spdnet.data._readers._variables import ARRAY_SUFFIXES
from spdnet.data._recipe import names
from spdnet.data._trials import Trials

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
MNE_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz")
BINARY_SUFFIXES = (*MNE_SUFFIXES, ".xdf", ".dat")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# In a folder, only the first group that is present counts: tables beside EDF files are no EEG.
RECORDING_SUFFIXES = (BINARY_SUFFIXES, TEXT_SUFFIXES, ARRAY_SUFFIXES)
_COMPANIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e|changes|notes|participants|sha\d+sums|md5sums|results|predictions)\b.*"
    r"|y\.npy|.*labels?\.\w+|labels?[-_.].*|.*_(channels|electrodes|scans|sessions)\.tsv"
    r"|.*[-_](ave|cov|fwd|inv|ica|proj|trans|src|bem|sol)\.fif(\.gz)?"
    r"|.*(raw|epo|meg|eeg)-\d+\.fif|.*_split-(?!0*1_)\d+_.*",  # MNE follows these from part one
    re.IGNORECASE,
)
_INDEX = re.compile(r"(^|[-_. ])(trials|index|metadata|manifest|subjects|log)$", re.IGNORECASE)
_NOT_DATA_FOLDERS = ("derivatives", "sourcedata", "__MACOSX")
_START = r"(?<![^\W\d_])"  # not in the middle of a word
_SUBJECT = re.compile(
    rf"{_START}(sub)-([^\W_]+)"
    rf"|{_START}(subject|subj|sub|sujet|participant|patient|user|vp)[-_ ]?(\d+)"
    rf"|{_START}(subject|participant)(?:[-_ ]|(?!s))([a-z])(?![^\W_])"
    r"|^(?!p300)([sp])[-_]?(\d+)|^([ab])(\d\d)(?=(?:0\d)?[te]$)",
    re.IGNORECASE,
)
_SESSION = re.compile(
    rf"{_START}(ses)-([^\W_]+)|{_START}(session|sess|ses|day|visit)[-_ ]?(\d+)", re.IGNORECASE
)
_RUN = re.compile(rf"{_START}(run[-_ ]?|block[-_ ]?|r)\d+", re.IGNORECASE)
_DATE = re.compile(r"[-_ ]?(?<!\d)20\d\d([-_.]?)[01]\d\1[0-3]\d(?!\d)[-_. T\d]*$")
_FOLDERS_ABOVE = 2  # further up, names like "user1" say nothing about the data


class Identity(NamedTuple):
    """``stated`` says which of the two are named outright, and so are no guess or default."""

    subject: str
    session: str
    stated: tuple[str, ...] = ("subject", "session")

    def at(self, samples: np.ndarray, owners: Owners) -> list[np.ndarray]:
        """Subjects and sessions. A file's own go before its path's, unless both name just one."""
        found = {"subject": np.array([self.subject]), "session": np.array([self.session])}
        for kind, (starts, own) in owners.items():
            if len(own) > 1 or kind not in self.stated:
                found[kind] = own[(np.searchsorted(starts, samples, "right") - 1).clip(min=0)]
        return [np.broadcast_to(own, len(samples)) for own in found.values()]

    def name(self, trials: Trials, file: str | None = None) -> Trials:
        return dataclasses.replace(
            trials,
            subject=np.array(self.subject),
            session=np.array(self.session),
            file=trials.file if file is None else np.array(file),
            is_identified=bool(self.stated),
        )


def find_files(
    paths: Paths | None,
    groups: Sequence[tuple[str, ...]],
    include: Sequence[str] | None,
    notes: list[str],
) -> list[Path]:
    """The files in natural order, each once. ``include`` keeps those with such text in the path."""
    entries = names(paths)
    if not entries:
        raise ValueError("Say where the data is: data.path=FILE, FOLDER or PATTERN.")
    files = [file for entry in entries for file in _expand(entry, groups, notes)]
    unique = list({file.resolve(): file for file in files}.values())
    if not include:
        return unique
    root = Path(os.path.commonpath([file.absolute().parent for file in unique]))
    below = {file: file.absolute().relative_to(root).as_posix().casefold() for file in unique}
    for part in include:
        if not any(part.casefold() in name for name in below.values()):
            raise ValueError(
                f"No file has {part} (data.include) in its path. Found: "
                f"{listing((file.name for file in unique), 6)}."
            )
    return [file for file in unique if any(part.casefold() in below[file] for part in include)]


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def _expand(entry: str, groups: Sequence[tuple[str, ...]], notes: list[str]) -> list[Path]:
    path = Path(entry).expanduser()
    if path.is_file():  # brackets in a name that exists are no pattern
        header = path.with_suffix(_COMPANIONS.get(path.suffix.lower(), path.suffix))
        return [header if header.is_file() else path]
    matches = [path] if path.is_dir() else _glob(str(path))
    if not matches:
        what = "Nothing matches this pattern" if re.search(r"[*?{]", entry) else "No such file"
        raise ValueError(f"{entry}: {what}.")
    found = [file for match in matches for file in (_walk(match) if match.is_dir() else [match])]
    found = [f for f in found if not (_NOT_DATA.fullmatch(f.name) or SIDE_FILE.fullmatch(f.name))]
    found = [file for file in found if not has_suffix(file, (".dat",)) or _is_bci2000(file)]
    found = _without_indexes(found, notes)
    if any(file.name.startswith("OpenBCI-RAW") for file in found):  # it saves each session twice
        found = [file for file in found if not file.name.startswith("BrainFlow-RAW")]
    present = [[file for file in found if has_suffix(file, group)] for group in groups]
    files, *others = [group for group in present if group] or [[]]
    if not files:
        suffixes = listing((suffix for group in groups for suffix in group), 20)
        raise ValueError(f"{entry}: It is empty of data: no file there ends in {suffixes}.")
    if others:
        skipped = listing((file.name for group in others for file in group), 4)
        notes.append(f"Not read, being of another kind than {files[0].name}: {skipped}.")
    return sorted(files, key=natural_key)


def _first_bytes(file: Path, count: int) -> bytes:
    with naming(file), file.open("rb") as stream:
        return stream.read(count)


def _is_bci2000(file: Path) -> bool:
    return _first_bytes(file, 9).startswith((b"BCI2000V", b"HeaderLen"))


def _without_indexes(files: list[Path], notes: list[str]) -> list[Path]:
    """A table with other headings than the recordings', and a line or so for each, lists them."""
    tables = {
        file: file.stat().st_size
        for file in files
        if has_suffix(file, TEXT_SUFFIXES) and file.is_file()
    }
    if len(tables) < 2:
        return files

    def headings(file: Path) -> bytes:
        line = re.split(rb"[\r\n]", _first_bytes(file, 4096).lstrip(), maxsplit=1)[0]
        return re.sub(rb"[^a-z]", b"", line.lower())

    def is_index(file: Path) -> bool:
        if _INDEX.search(file.stem):
            return True
        if tables[file] > 1024 * (len(tables) + 4):
            return False
        return len(_first_bytes(file, tables[file]).split(b"\n")) <= 2 * len(tables) + 8

    own = {file: headings(file) for file in tables}
    sizes = Counter[bytes]()
    for file, size in tables.items():
        sizes[own[file]] += size
    ((usual, _),) = sizes.most_common(1)
    indexes = [file for file in tables if own[file] != usual and is_index(file)]
    if indexes:
        notes.append(
            f"Taken for an index and no recording: {listing((f.name for f in indexes), 4)}."
        )
    return [file for file in files if file not in indexes]


def _walk(folder: Path) -> list[Path]:
    files = []
    for place, folders, file_names in os.walk(folder, followlinks=True):
        here = Path(place)
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and name not in _NOT_DATA_FOLDERS
            and not here.resolve().is_relative_to((here / name).resolve())  # a link back up
        ]
        files += [here / name for name in file_names if not name.startswith((".", "~$"))]
    return files


def _glob(pattern: str) -> list[Path]:
    """``*``, ``**``, ``?`` and ``{a,b}``. Brackets are first tried as they stand, then as sets."""
    braces = re.search(r"\{([^{}]*,[^{}]*)\}", pattern)
    if braces:
        start, end = pattern[: braces.start()], pattern[braces.end() :]
        return [path for option in braces[1].split(",") for path in _glob(start + option + end)]
    for form in (pattern.replace("[", "[[]"), pattern):
        # Path.glob takes no absolute pattern.
        if matches := glob.glob(form, recursive=True):  # noqa: PTH207
            return [Path(match) for match in matches]
    return []


def identify(
    files: Sequence[Path],
    subject_pattern: str | None = None,
    session_pattern: str | None = None,
    classes: Sequence[str] = (),
    notes: list[str] | None = None,
) -> list[Identity]:
    """The subject and session of each file.

    Names such as sub-01, subject01, S001, ses-2 or day2 count first, then folders. Failing those,
    each file is a session of its own, except that numbered runs belong together. Where paths name
    the ``classes``, such a folder is no subject, a file is no session, and an index goes first.

    >>> identify([Path("eeg/S001/S001R04.edf"), Path("eeg/S001/S001R08.edf")])[1]
    Identity(subject='1', session='1', stated=('subject',))
    >>> files = [Path("ann/monday.edf"), Path("ann/friday.edf"), Path("bob/monday.edf")]
    >>> [identity[:2] for identity in identify(files)]
    [('ann', 'monday'), ('ann', 'friday'), ('bob', '1')]
    """
    files, root = with_root(files)
    below = [[*file.relative_to(root).parts[:-1], base_name(file)] for file in files]
    above = list(root.parts[1:][-_FOLDERS_ABOVE:])
    if classes:
        below = _without_classes(below, classes)
    notes = [] if notes is None else notes
    listed, tables = indexed(files, NAMES["subject"]) if classes else ([""], "")
    if subject_pattern is not None:
        subjects = [_extract(file, subject_pattern, "subject_pattern") for file in files]
    elif all(listed):
        subjects = list(map(_plain, listed))
        notes.append(f"Subjects from {tables}.")
    else:
        subjects = _subjects(below, above)
        if any(listed):
            missing = listing((f.name for f, own in zip(files, listed, strict=True) if not own), 4)
            notes.append(f"Ignored the subjects in {tables}, which has none for {missing}.")
        if any(parts[1:] and not _token(_SUBJECT, above + parts) for parts in below):
            people = listing(sorted(set(subjects), key=natural_key), 6)
            notes.append(f"Subjects guessed from paths: {people}. See data.subject_pattern.")
    if session_pattern is None:
        sessions = _sessions(below, above, subjects)
    else:
        sessions = [_extract(file, session_pattern, "session_pattern") for file in files]
    kinds = [
        ("subject", _SUBJECT, subject_pattern or all(listed)),
        ("session", _SESSION, session_pattern),
    ]
    stated = [
        tuple(kind for kind, form, is_given in kinds if is_given or _token(form, above + parts))
        for parts in below
    ]
    return list(map(Identity, subjects, sessions, stated))


def _without_classes(below: list[list[str]], classes: Sequence[str]) -> list[list[str]]:
    is_named = [_token(_SUBJECT, parts) is not None for parts in below]
    people = [name_before_class(parts[-1], classes) for parts in below]
    has_people = all(people) and 1 < len(set(people)) <= len(below) / 2
    result = []
    for (*folders, name), has_subject, person in zip(below, is_named, people, strict=True):
        own = [f for f in folders if _token(_SUBJECT, [f]) or not named_in(f, classes)]
        tokens = (_token(form, [name]) for form in (_SUBJECT, _SESSION))
        if not has_subject and not own and (has_people or any(is_named)):
            own = [person if has_people else name]  # h01 beside s01 and s02 is a person too
        result.append([*own, name if name.startswith("sub-") else _spelled(tokens)])
    return result


def _spelled(tokens: Iterable[tuple[str, str] | None]) -> str:
    return "_".join("-".join(token) for token in tokens if token)


def keep_subjects(found: Sequence[str], wanted: Sequence[str] | None) -> list[bool]:
    """A mask of the wanted subjects, where 1, 01 and S001 are the same."""
    keys = {subject_key(name): name for name in wanted or ()}
    missing = [name for key, name in keys.items() if key not in map(subject_key, found)]
    if missing:
        raise ValueError(
            f"There is no subject {listing(missing)}. "
            f"Found: {listing(sorted(set(found), key=natural_key), 20)}."
        )
    return [not keys or subject_key(name) in keys for name in found]


def subject_key(name: str) -> str:
    token = _token(_SUBJECT, [name])
    return (token[1] if token else _plain(name)).casefold()


def _plain(name: str) -> str:
    return str(int(name)) if name.isdecimal() else name


def _token(form: re.Pattern[str], parts: list[str]) -> tuple[str, str] | None:
    """The innermost match, as (prefix, name)."""
    match = next(filter(None, map(form.search, reversed(parts))), None)
    if match is None:
        return None
    prefix, name = (group for group in match.groups() if group is not None)
    return prefix, _plain(name)


def _subjects(below: list[list[str]], above: list[str]) -> list[str]:
    # In subject01/s2.edf the folder names the subject, so folders are asked first.
    tokens = [_token(_SUBJECT, [parts[-1], *parts[:-1]]) for parts in below]
    if not any(tokens) and (shared := _token(_SUBJECT, above)):
        return [shared[1]] * len(below)
    # S01 and P01 in one study are two people.
    several = len({token[0][0].lower() for token in tokens if token}) > 1
    subjects = []
    for token, parts in zip(tokens, below, strict=True):
        folders = [part for part in parts[:-1] if not (_SESSION.search(part) or _RUN.match(part))]
        # In ann_2024-05-01 the date is the session, and train and test are no people.
        folders = [_DATE.sub("", folder) for folder in folders]
        folders = [folder for folder in folders if folder and not SPLIT_NAME.fullmatch(folder)]
        if token:
            subjects.append(token[0] + token[1] if several else token[1])
        else:
            subjects.append(_plain(folders[0]) if folders else "1")
    return subjects


def _sessions(below: list[list[str]], above: list[str], subjects: list[str]) -> list[str]:
    named = [_token(_SESSION, above + parts) for parts in below]
    places = [_place(parts, subject) for parts, subject in zip(below, subjects, strict=True)]
    of_subject: dict[str, set[str]] = {}
    for subject, place in zip(subjects, places, strict=True):
        of_subject.setdefault(subject, set()).add(place)
    return [
        token[1] if token else place if len(of_subject[subject]) > 1 else "1"
        for token, place, subject in zip(named, places, subjects, strict=True)
    ]


def _place(parts: list[str], subject: str) -> str:
    """What tells a session from the subject's others: a folder, or else the name less its run."""
    *folders, name = parts
    if name.startswith("sub-"):
        return "1"  # in BIDS, no ses- means one session
    own = [f for f in folders if _plain(f) != subject and not (_SUBJECT.search(f) or _RUN.match(f))]
    return "/".join(own) or _RUN.sub("", name).strip("-_ ") or "1"


def _extract(file: Path, pattern: str, key: str) -> str:
    try:
        matches = list(re.finditer(str(pattern), file.as_posix()))
    except re.error as error:
        raise ValueError(f"data.{key} is not a regular expression: {error}.") from error
    if not matches:
        raise ValueError(f"{file}: Its path does not match data.{key}, {pattern}.")
    return _plain(matches[-1][matches[-1].lastindex or 0])
