"""Each device's text file, written here as the device does, and as people save it again."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spdnet.data import load_recordings

COUNT, UNIX = 700, 1_600_000_000
SIGNAL = np.random.default_rng(0).normal(800, 30, (COUNT, 16)).round(2)
ROWS = np.arange(COUNT)
CUES = {100: 1, 250: 2, 400: 2, 550: 1}
CODES = np.array([CUES.get(i, 0) for i in ROWS])
MUSE = ["TP9", "AF7", "AF8", "TP10"]


def cells(*columns):
    return [list(map(str, row)) for row in zip(*(np.broadcast_to(c, COUNT) for c in columns))]  # noqa: B905


def mind_monitor(sfreq=256, clock="%Y-%m-%d %H:%M:%S.%f", cut=-3):
    start = pd.Timestamp("2021-03-04 10:59:59")  # a clock without hours wraps
    stamps = (start + pd.to_timedelta(ROWS // 12 * 12 / sfreq, "s")).strftime(clock).str[:cut]
    if sfreq < 20:
        stamps = (start + pd.to_timedelta(ROWS / sfreq, "s")).strftime(clock).str[:cut]
    rows = cells(stamps, 0.5, 0.25, *SIGNAL.T[:5], 1, 80)
    for row in reversed(CUES):
        rows.insert(row, [stamps[row], *[""] * 9, f"/Marker/{CUES[row]}"])
    header = ["TimeStamp", "Delta_TP9", "Alpha_TP9", *(f"RAW_{name}" for name in MUSE)]
    header += ["Optics1", "HeadBandOn", "Battery", "Elements"]
    first = [[stamps[0], *[""] * 9, f"/muse/event/{what}"] for what in ("connected", "blink")]
    return [header, *first, *rows]


def unicorn(has_header=True):
    header = [f"EEG {i}" for i in range(1, 9)]
    header += [f"{sensor} {axis}" for sensor in ("Accelerometer", "Gyroscope") for axis in "XYZ"]
    header += ["Battery Level", "Counter", "Validation Indicator"]
    return [header] * has_header + cells(*SIGNAL.T[:14], 93.3, 5000.0 + ROWS, 1.0)


def from_pandas(rows):
    return [["", *map(str, range(len(rows[0])))], *([str(i), *row] for i, row in enumerate(rows))]


def emotiv_testbench():
    names = "COUNTER INTERPOLATED AF3 F7 F3 FC5 T7 P7 O1 O2 RAW_CQ GYROX GYROY MARKER "
    about = ["title:a", " recorded:01.02.14", " sampling:128", f" labels:{names}", " chan:14"]
    return [about, *cells(ROWS % 129, 0, *SIGNAL.T[:11], CODES)]


def brainflow(n_chans, width, sfreq):
    stamps = (UNIX + ROWS // 5 * 5 / sfreq).round(6)
    others = [SIGNAL[:, -1]] * (width - n_chans - 3)
    return cells(ROWS % 256.0, *SIGNAL.T[:n_chans], *others, stamps, CODES * 1.0)


def emotiv(values=True):
    header = ["Timestamp", "EEG.Counter", "EEG.Interpolated"]
    header += [
        f"EEG.{name}" for name in ("AF3", "T7", "Pz", "T8", "AF4", "RawCq", "BatteryPercent")
    ]
    header += ["MarkerIndex", "MarkerType", "MarkerValueInt", "EEG.MarkerHardware", "EQ.AF3"]
    header += ["MOT.Q0", "POW.AF3.Theta"]
    marks = np.full((3, COUNT), "", dtype=object)
    for number, (row, code) in enumerate(CUES.items(), 1):
        marks[:, row] = number, 2, code if values else ""
        marks[:, row + 60] = -number, 2, code if values else ""
    slow = [np.where(ROWS % every == 1, SIGNAL[:, 9].astype(str), "") for every in (2, 16)]
    body = cells(UNIX + ROWS / 256, ROWS % 256, 0, *SIGNAL.T[:7], *marks, 0, 4, *slow)
    about = ["title:a", " headset type:INSIGHT", " sampling rate:eeg_256;mot_64", " version:2.1"]
    return [about, header, *body]


def openvibe(lag=0):
    ids, dates = np.full((2, COUNT), "", dtype=object)
    for row, code in CUES.items():
        ids[row + lag] = f"33282:{code}" if code == 1 else f"{code}:786"
        dates[row + lag] = f"{row / 512:.10f}:{row / 512:.10f}"
    header = ["Time:512Hz", "Epoch", "Channel 1", "Channel 2", "Channel 3"]
    header += ["Event Id", "Event Date", "Event Duration"]
    return [header, *cells(ROWS / 512, ROWS // 32, *SIGNAL.T[:3], ids, dates, "")]


LAYOUTS = {
    "mind monitor": (mind_monitor, 4, 256),
    "mind monitor after excel": (lambda: mind_monitor(clock="%M:%S.%f", cut=-5), 4, 256),
    "muse of 2014": (lambda: mind_monitor(220), 4, 220),
    "unicorn": (unicorn, 8, 250),
    "unicorn without a header": (lambda: unicorn(False), 8, 250),
    "unicorn with triggers": (lambda: cells(*np.array(unicorn(False)).T, CODES), 8, 250),
    "ganglion": (lambda: brainflow(4, 15, 200), 4, 200),
    "cyton": (lambda: brainflow(8, 24, 250), 8, 250),
    "daisy": (lambda: brainflow(16, 32, 125), 16, 125),
    "daisy over wifi": (lambda: brainflow(16, 32, 1000), 16, 1000),
    "cyton through pandas": (lambda: from_pandas(brainflow(8, 24, 250)), 8, 250),
    "emotiv": (emotiv, 5, 256),
    "emotiv testbench": (emotiv_testbench, 8, 128),
    "openvibe": (openvibe, 3, 512),
    "openvibe with late rows": (lambda: openvibe(7), 3, 512),
}


def as_written(rows):
    return "\n".join(map(",".join, rows)).encode()


def as_a_german_spreadsheet(rows):
    def comma(cell):
        return cell if cell[:1].isalpha() or cell[:1] in " /" else cell.replace(".", ",")

    lines = ["\t".join(map(comma, row)).upper() for row in rows]
    return "\r\n".join([*lines[:50], "\t" * 5, *lines[50:], ""]).encode("utf-16")


def with_a_last_separator(rows):
    return as_written([[*row, ""] for row in rows])


@pytest.fixture
def read(tmp_path):
    def load(content, events=(1, 2), **options):
        (tmp_path / "a.csv").write_bytes(content)
        return load_recordings(tmp_path / "a.csv", events, band=None, window=(0, 0.1), **options)

    return load


def assert_whole(trials, n_chans, sfreq):
    assert (trials.sfreq, trials.y.tolist()) == (sfreq, ["1", "2", "2", "1"])
    length = round(sfreq / 10) + 1
    assert_allclose(trials.X, [SIGNAL[i : i + length, :n_chans].T * 1e-6 for i in CUES])


@pytest.mark.parametrize("saved", [as_written, as_a_german_spreadsheet, with_a_last_separator])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(layout, saved, read, tmp_path):
    rows, n_chans, sfreq = LAYOUTS[layout]
    if "unicorn" in layout and "triggers" not in layout:
        events = [("sample", "label"), *(map(str, pair) for pair in CUES.items())]
        (tmp_path / "a_events.csv").write_bytes(as_written(events))
    assert_whole(read(saved(rows())), n_chans, sfreq)


@pytest.mark.parametrize("options", [{}, {"sfreq": 256}])
@pytest.mark.parametrize("clock", [{}, {"clock": "%M:%S.%f", "cut": -5}])
def test_mind_monitor_at_one_row_a_second_is_refused(read, clock, options):
    with pytest.raises(ValueError, match=r"a\.csv: .*about 1 Hz.*interval to Constant"):
        read(as_written(mind_monitor(1, **clock)), **options)


def test_blinks_may_outnumber_the_rows_of_a_slow_file(read):
    header, *rows = mind_monitor(1)
    blinks = [own for row in rows for own in (row, *[[row[0], *[""] * 9, "/muse/blink"]] * 2)]
    with pytest.raises(ValueError, match="about 1 Hz"):
        read(as_written([header, *blinks]))


def test_emotiv_with_many_slow_columns_keeps_its_header(read):
    about, header, *rows = emotiv()
    header += [f"POW.AF3.Band{i}" for i in range(60)]
    counts = {3: 20, 7: 60}
    rows = [
        [*row, *(["1.5"] * counts.get(i % 16, 0) + [""] * 60)[:60]] for i, row in enumerate(rows)
    ]
    assert_whole(read(as_written([about, header, *rows])), 5, 256)


def test_emotiv_markers_without_values_come_from_their_own_file(read, tmp_path):
    with pytest.raises(ValueError, match="No events were found"):  # and MarkerIndex is not offered
        read(as_written(emotiv(values=False)))
    rows = [f"{row / 256},0.2,cue {code},{code},-1" for row, code in CUES.items()]
    text = "\n".join(["latency,duration,type,marker_value,key", *rows])
    (tmp_path / "a_intervalMarker.csv").write_text(text)
    assert_whole(read(as_written(emotiv(values=False))), 5, 256)


@pytest.mark.parametrize("layout", ["mind monitor", "openvibe with late rows"])
def test_the_time_need_not_come_first(read, layout):
    rows, n_chans, sfreq = LAYOUTS[layout]
    width = len(rows()[0])
    moved = [[*row[1:], *[""] * (width - len(row)), row[0]] for row in rows()]
    assert_whole(read(as_written(moved)), n_chans, sfreq)


def test_any_table_of_a_boards_width_is_not_taken_for_the_board(read):
    with pytest.raises(ValueError, match="It has no header"):
        read(as_written(cells(*SIGNAL.T[:15])))
    assert "those of BrainFlow, Ganglion" in read(as_written(brainflow(4, 15, 200))).notes[0]


def test_the_names_offered_for_a_table_without_a_header_read_it(read):
    content = as_written(cells(ROWS, ROWS / 200, *SIGNAL.T[:3], CODES))
    with pytest.raises(ValueError, match=r"ch_names=\[aux,time,ch1,ch2,ch3,marker\]"):
        read(content)
    assert_whole(read(content, ch_names=["aux", "time", "ch1", "ch2", "ch3", "marker"]), 3, 200)


def stamped(stamps, name="time", channels=("C3", "C4")):
    return as_written(
        [[name, *channels, "marker"], *cells(stamps, *SIGNAL.T[: len(channels)], CODES)]
    )


JITTER = np.repeat(np.random.default_rng(1).normal(0, 0.02, COUNT), 12)[:COUNT]


@pytest.mark.parametrize(
    ("stamps", "name", "sfreq", "note"),
    [
        (UNIX + ROWS / 256 + JITTER, "time", 256, "uneven time stamps"),
        (np.round(ROWS / 256, 3), "time", 256, None),
        (np.round(ROWS / 250, 2), "time", 250, None),
        (ROWS / 173.61, "time", 173.61, None),
        (UNIX * 1000 + ROWS * 2, "timestamp", 500, None),
        (ROWS * 4000, "time_us", 250, None),
        (ROWS * 4, "time", 250, "for milliseconds"),
        (44_000 + ROWS / 128 / 86_400, "date", 128, None),
    ],
)
def test_a_rate_is_known_or_said_to_be_a_guess(read, stamps, name, sfreq, note):
    trials = read(stamped(stamps, name))
    said = [line for line in trials.notes if "sfreq" in line]
    assert_whole(trials, 2, sfreq)
    assert note in said[0] if note else not said


@pytest.mark.parametrize(
    ("stamps", "name", "message"),
    [
        (UNIX + ROWS, "time", "about 1 Hz"),
        (ROWS, "Time (s)", "about 1 Hz"),
        (ROWS * 1.017 + JITTER, "time", "about 1 Hz"),
        (ROWS / 10 + JITTER / 10, "time", "about 10 Hz"),
        (UNIX + ROWS // 253, "time", "too coarse"),
        ("1.6E+09", "time", "nor time stamps"),
    ],
)
def test_stamps_that_give_no_usable_rate(read, stamps, name, message):
    with pytest.raises(ValueError, match=message):
        read(stamped(stamps, name))


def test_a_muse_that_lost_samples_keeps_its_rate_but_even_stamps_go_first(read):
    trials = read(stamped(np.round((ROWS + ROWS // 150 * 12) / 256, 3), channels=MUSE))
    assert trials.sfreq == 256
    assert "its time stamps say 23" in " ".join(trials.notes)
    assert read(stamped(ROWS / 250, channels=MUSE)).sfreq == 250
