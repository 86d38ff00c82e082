"""The layouts that consumer headsets write, and the faults of their files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet.data import load_recordings

SIGNAL = np.random.default_rng(0).normal(800, 30, (1000, 4)).round(3)
MARKS = {200: 1, 400: 2, 600: 1}
OPENBCI = """%OpenBCI Raw EXG Data
%Number of channels = 4
%Sample Rate = 200 Hz
"""


def lines(row, separator=","):
    cells = (row(i, sample, MARKS.get(i, 0)) for i, sample in enumerate(SIGNAL))
    return [separator.join(map(str, line)) for line in cells]


def plain():
    return ["time,C3,Cz,C4,Pz,marker", *lines(lambda i, x, mark: (i / 200, *x, mark))]


@pytest.fixture
def read(tmp_path):
    def load(rows, events=(1, 2), **options):
        (tmp_path / "a.txt").write_text("\n".join(rows))
        return load_recordings(tmp_path / "a.txt", events, band=None, window=(0, 0.5), **options)

    return load


def assert_whole(trials, volts=1e-6):
    assert_allclose(trials.X, [SIGNAL[i : i + 101].T * volts for i in MARKS])
    assert (trials.sfreq, trials.y.tolist()) == (200, ["1", "2", "1"])


def test_openbci(read):
    channels = ", ".join(f"EXG Channel {i}" for i in range(4))
    header = f"Sample Index, {channels}, Accel Channel 0, Other, Timestamp, Marker Channel"
    rows = lines(
        lambda i, x, mark: (i % 200.0, *x, x[0] / 900, 192.0, 1.6e9 + i // 9 * 0.045, mark), ", "
    )
    assert_whole(read([OPENBCI, header, *rows]))


def test_old_openbci_without_a_header(read):
    rows = lines(lambda i, x, mark: (i % 200, *x, mark, 0.0, 0.0), ", ")
    assert_whole(read([OPENBCI, *rows], marker="Aux 0"))


def test_mind_monitor_gives_events_rows_of_their_own(read):
    rows = ["TimeStamp,Alpha_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,Elements"]
    for i, sample in enumerate(SIGNAL):
        stamp = f"2020-09-13 12:26:{i / 200:06.3f}"
        if i in MARKS or i == 250:
            rows.append(
                f"{stamp},,,,,,," + (f"/Marker/{MARKS[i]}" if i in MARKS else "/muse/blink")
            )
        rows.append(",".join(map(str, (stamp, 0.4, *sample, sample[0]))))
    assert_whole(read(rows))


def test_no_header_needs_names(read):
    with pytest.raises(ValueError, match=r"a\.txt: It has no header\. Name all its 6 columns"):
        read(plain()[1:])
    assert_whole(read(plain()[1:], ch_names=plain()[0].split(",")))


def test_stated_units_and_milliseconds(read):
    header = "Time (ms),C3 (mV),Cz (mV),C4 (mV),Pz (mV),Trigger"
    assert_whole(read([header, *lines(lambda i, x, mark: (5 * i, *x, mark))]), volts=1e-3)


def test_counters_and_codes_of_unknown_name_are_no_eeg(read):
    trials = read(
        ["k,a,b,c,d,cue", *lines(lambda i, x, mark: (i, *x, mark))], marker="cue", sfreq=200
    )
    assert_whole(trials)
    assert "k (unknown)" in " ".join(trials.notes)


def test_a_held_marker_is_one_event(read):
    held = lines(lambda i, x, _: (i / 200, *x, MARKS.get(i // 50 * 50, 0)))
    assert_whole(read([plain()[0], *held]))


def test_a_pause_in_the_time_stamps_costs_only_the_trial_across_it(read):
    trials = read([plain()[0], *lines(lambda i, x, mark: (i / 200 + 30 * (i > 250), *x, mark))])
    assert (trials.sfreq, trials.y.tolist()) == (200, ["2", "1"])


def test_a_last_line_cut_short_is_harmless(read):
    assert_whole(read([*plain(), "5.0,81"]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0.045,#DIV/0!,1,2,3,0", "Line 11 has '#DIV/0!' in column C3"),
        ("0.045,1,5,1,2,3,0", "Line 11 has 7 cells"),
        ('0.045,"1,1,2,3,0', "Line 11 has a quotation mark"),
    ],
)
def test_a_faulty_line_is_named(read, line, message):
    rows = plain()
    rows[10] = line
    with pytest.raises(ValueError, match=rf"a\.txt: {message}"):
        read(rows)
