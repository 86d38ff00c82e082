"""Text files as people save them give the clean file's result, in every reader of text."""

import re
import unicodedata

import mne_bids
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdnet.data import load_arrays, load_recordings

CLASSES = ["côté gauche", "right"]


def european(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def below_header(text, line):
    return text.replace("\n", f"\n{line}\n", 1)


def quoted(text):
    return re.sub(r"[^,\n]+", r'"\g<0>"', text)


FORMS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "stray byte": lambda text: text.encode().replace("ô".encode(), b"\xf4", 1),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "decimal commas": european,
    "tabs": lambda text: text.replace(",", "\t"),
    "padded": lambda text: text.replace(",", " , "),
    "quoted": quoted,
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "empty rows": lambda text: "\n" + below_header(text, " ") + ",,\n\n",
    "title": lambda text: "Study 7, first week\n\n" + text,
    "comments": lambda text: "# by Zoë\n# 3 May\n" + text,
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "header case": lambda text: re.sub(".*", lambda line: line[0].upper(), text, count=1),
    "rule": lambda text: below_header(text, "-,-"),
    "fenced": lambda text: f"```csv\n{text}```\n",
    "total": lambda text: text + "Total,999,999\n",
    "trailing separator": lambda text: text.replace("\n", ",\n"),
}


@pytest.fixture(params=FORMS)
def write(request):
    def saved(path, rows):
        content = FORMS[request.param]("".join(",".join(map(str, row)) + "\n" for row in rows))
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


def event_rows():
    return [(2.0 * (i + 1), 0.5, CLASSES[i % 2]) for i in range(8)]


def test_continuous_table(write, make_raw, cut_by_mne, tmp_path):
    marks = {round(onset * 128): name for onset, _, name in event_rows()}
    rows = [
        (f"{1.5e9 + i / 128:.3f}", *sample, i % 7 * 1.5, marks.get(i, 0))
        for i, sample in enumerate((make_raw().get_data().T * 1e6).round(4))
    ]
    header = ("timestamps", "TP9", "AF7", "AF8", "Right AUX", "Marker")
    trials = load_recordings(write(tmp_path / "a.csv", [header, *rows]), CLASSES, window=(0, 1))
    assert_allclose(trials.X, cut_by_mne(make_raw()), atol=2e-10)
    assert (trials.y.tolist(), trials.sfreq) == (CLASSES * 4, 128)


def test_label_table(write, tmp_path):
    np.save(tmp_path / "X.npy", np.ones((8, 3, 20)))
    rows = [(i, CLASSES[i % 2], i // 4 + 1.0) for i in range(8)]
    write(tmp_path / "labels.csv", [("trial", "label", "session"), *rows])
    trials = load_arrays(tmp_path / "X.npy")
    assert trials.y.tolist() == CLASSES * 4
    assert trials.session.tolist() == ["1"] * 4 + ["2"] * 4


def test_event_table(write, make_raw, save, cut_by_mne, tmp_path):
    save(make_raw(annotated=False), "a_raw.fif")
    write(tmp_path / "a_events.csv", [("onset", "duration", "label"), *event_rows()])
    trials = load_recordings(tmp_path, CLASSES, window=(0, 1))
    assert_allclose(trials.X, cut_by_mne(make_raw()), atol=1e-11)
    assert trials.y.tolist() == CLASSES * 4


@pytest.fixture
def bids(make_raw, tmp_path):
    place = mne_bids.BIDSPath("07", "post", "mi", root=tmp_path, datatype="eeg")
    raw = make_raw(("C3", "Cz", "C4", "X1"))
    return mne_bids.write_raw_bids(raw, place, format="EDF", allow_preload=True)


def test_bids_tables(write, bids, make_raw, cut_by_mne):
    events = [("onset", "duration", "trial_type"), *event_rows(), (15.5, 1.0, "BAD_move")]
    write(bids.find_matching_sidecar("events", ".tsv"), events)
    channels = [
        ("C3", "EEG", "good"),
        ("Cz", "EEG", "bad"),
        ("C4", "EEG", "n/a"),
        ("X1", "EOG", ""),
    ]
    write(bids.find_matching_sidecar("channels", ".tsv"), [("name", "type", "status"), *channels])
    write(bids.root / "participants.tsv", [("participant_id", "age"), ("sub-07", 30)])
    trials = load_recordings(bids.root, CLASSES, window=(0, 1))
    assert_allclose(trials.X, cut_by_mne(make_raw())[:7, [0, 2]], atol=5e-9)
    assert trials.y.tolist() == (CLASSES * 4)[:7]
    assert (trials.subject[0], trials.session[0]) == ("7", "post")


def test_bids_events_are_inherited_and_told_apart_by_value(bids):
    bids.find_matching_sidecar("events", ".tsv").unlink()
    table = "onset\tduration\ttrial_type\tvalue\n2\tn/a\tcue\t7\n4\tn/a\tcue\t8\n"
    (bids.root / "task-mi_events.tsv").write_text(table)
    assert load_recordings(bids.root, ["cue/8:b", "cue/7:a"]).y.tolist() == ["a", "b"]
    assert len(load_recordings(bids.root, ["cue"])) == 2


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        (["левая", "правая"], "cp1251"),
        (["αριστερά", "δεξιά"], "cp1253"),
        (["左手", "右手"], "gbk"),
        (["左手", "右手"], "cp932"),
        (["왼손", "오른손"], "cp949"),
    ],
)
def test_a_guessed_code_page_is_right_and_reported(tmp_path, words, encoding):
    np.save(tmp_path / "X.npy", np.ones((4, 3, 20)))
    (tmp_path / "labels.csv").write_text("\n".join(["label", *words * 2]), encoding)
    trials = load_arrays(tmp_path / "X.npy")
    assert trials.y.tolist() == words * 2
    assert "data.encoding" in " ".join(trials.notes)


@pytest.mark.parametrize("saved_as", ["cp1250", "utf-8"])
def test_a_stated_code_page_serves_files_that_are_not_unicode(tmp_path, saved_as):
    np.save(tmp_path / "X.npy", np.ones((4, 3, 20)))
    (tmp_path / "labels.csv").write_text("ręka\nnoga\n" * 2, saved_as)
    assert load_arrays(tmp_path / "X.npy", encoding="cp1250").y.tolist() == ["ręka", "noga"] * 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n1\n2", [1, 2, 1, 2]),
        ("1,2,1,2", [1, 2, 1, 2]),
        ("label\n0,5\n13\n0,5\n13", [0.5, 13, 0.5, 13]),
        ("Klasse\nlinks\nrechts\nLinks\nlinks", ["links", "rechts", "links", "links"]),
        ("target\nnontarget\ntarget\nnontarget", ["target", "nontarget"] * 2),
        (",0\n0,a\n1,b\n2,a\n3,b", ["a", "b"] * 2),
        ("+\n-\n+\n-", ["+", "-"] * 2),
        ("#1\n#2\n#1\n#2", ["#1", "#2"] * 2),
    ],
)
def test_label_layouts(tmp_path, text, expected):
    np.save(tmp_path / "X.npy", np.ones((4, 3, 20)))
    (tmp_path / "y.csv").write_text(text)
    assert_array_equal(load_arrays(tmp_path / "X.npy").y, expected)
