"""Small files in the binary layouts, written from their specifications."""

import struct

import h5py
import numpy as np
import scipy.io

NAMES = ["C3", "Cz", "C4"]
SIGNAL = np.random.default_rng(0).integers(-500, 500, (3, 900)) / 10  # microvolts, at 100 Hz
ONSETS, CODES = np.array([100, 300, 500, 700]), np.array([1, 2, 2, 1])
EPOCHS = np.stack([SIGNAL[:, i - 20 : i + 51] for i in ONSETS])
TIMES = np.arange(-20, 51) / 100


def cell(*items):
    result = np.empty(len(items), object)
    for i, item in enumerate(items):
        result[i] = item
    return result


def save_matlab(path, variables, version):
    if version != "7.3":
        return scipy.io.savemat(path, variables, do_compression=version == "7")

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, field in value.items():
                put(item, key, field)
        elif isinstance(value, str):
            item, kind = (
                group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"),
                "char",
            )
        elif np.asarray(value).dtype == object:
            pool = group.file.require_group("#refs#")
            references = [[put(pool, str(len(pool)), part).ref] for part in value]
            item, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)


def fieldtrip(**changes):
    data = {"trial": cell(*EPOCHS), "time": cell(*[TIMES] * 4), "label": cell(*NAMES)}
    data |= {"trialinfo": np.stack([CODES, [7, 7, 8, 8]], 1) * 1.0, "cfg": {"trl": np.ones((4, 3))}}
    return {"layout": np.ones((3, 2)), "clean": data | changes}


def bnci():
    def run(X, trial, y):
        classes = cell("left hand", "right hand")
        return {"X": X.T, "trial": trial[:, None], "y": y[:, None], "fs": 100.0, "classes": classes}

    first = run(SIGNAL[:, :450], ONSETS[:2] + 1, CODES[:2])
    second = run(SIGNAL[:, 450:], ONSETS[2:] - 449, CODES[2:])
    return {"data": cell(run(SIGNAL[:, :50], ONSETS[:0], CODES[:0]), first, second)}


def berlin():
    return {
        "cnt": np.round(SIGNAL.T * 10).astype(np.int16),
        "mrk": {"pos": np.append(ONSETS, 800) + 1.0, "y": np.append(CODES, np.nan)},
        "nfo": {"fs": 100.0, "clab": cell(*NAMES)},
    }


def eeglab():
    """Each epoch has a response, and the second also holds its neighbour's cue."""
    rows = [(str(code), 71 * i + 21.0, i + 1) for i, code in enumerate(CODES)]
    rows += [("rt", 71 * i + 50.0, i + 1) for i in range(4)] + [("1", 75.0, 2)]
    rows.sort(key=lambda row: row[1])
    epochs = [
        (
            np.array([n for n, row in enumerate(rows, 1) if row[2] == i]),
            cell(*(r[0] for r in rows if r[2] == i)),
        )
        for i in range(1, 5)
    ]
    EEG = {"nbchan": 3, "trials": 4, "pnts": 71, "srate": 100.0, "xmin": -0.2, "xmax": 0.5}
    EEG["data"] = EPOCHS.transpose(1, 2, 0)
    EEG["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", "O")])
    EEG["event"] = np.array(rows, [("type", "O"), ("latency", "O"), ("epoch", "O")])
    EEG["epoch"] = np.array(epochs, [("event", "O"), ("eventtype", "O")])
    return {"EEG": EEG}


def bci2000(kind="int16", is_speller=False):
    """The code straddles two bytes of the state vector."""
    code = np.zeros(900, int)
    for onset, value in zip(ONSETS, CODES, strict=True):
        code[onset : onset + 20] = value
    states = 1 | (is_speller & (code == 2)) << 1 | code << 7
    first = "BCI2000V= 1.1 HeaderLen= {:6} SourceCh= 3 StatevectorLen= 2 DataFormat= " + kind
    lines = [
        "[ State Vector Definition ] ",
        "Running 1 1 0 0",
        "StimulusType 1 0 0 1",
        "StimulusCode 8 0 0 7",
        "[ Parameter Definition ] ",
        "Source:Signal%20Properties int SamplingRate= 100Hz 256Hz 1 % // sample rate",
        "Source:Signal%20Properties list ChannelNames= 3 C3 C%7a C4 // names",
        "Source floatlist SourceChGain= { a b c } 0.1 0.1muV 0.00005mV 1 % % // gains",
        "Source floatlist SourceChOffset= 3 0 -7 12 0 % % // offsets",
    ]
    rest = "\r\n".join(["", *lines, "", ""])
    samples = np.zeros(900, [("signal", kind, 3), ("states", "<u2")])
    samples["signal"] = np.round(SIGNAL.T / [0.1, 0.1, 0.05]) + np.array([0, -7, 12])
    samples["states"] = states
    return (first.format(len(first.format(0) + rest)) + rest).encode() + samples.tobytes()


def xdf(replies=("ping",), lost=range(0), second_amplifier=False):
    """The cues' clock is 500 s ahead, and the signal's stamps jitter by chunk."""

    def chunk(tag, stream, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, stream) + content

    def stream(number, name, kind, rate, stamps, rows, ahead=0):
        form = "float32" if rate else "string"
        labels = (f"<channel><label>{n}</label><unit>microvolts</unit></channel>" for n in NAMES)
        about = {"name": name, "type": kind, "channel_count": 3 if rate else 1}
        about |= {"nominal_srate": rate, "channel_format": form}
        about["desc"] = f"<channels>{''.join(labels)}</channels>" if rate else ""
        fields = "".join(f"<{key}>{value}</{key}>" for key, value in about.items())
        values = [
            r.astype("<f4").tobytes() if rate else bytes([1, len(r)]) + r.encode() for r in rows
        ]
        samples = [
            struct.pack("<Bd", 8, t + ahead) + v for t, v in zip(stamps, values, strict=True)
        ]
        return b"".join(
            [
                chunk(2, number, f"<info>{fields}</info>".encode()),
                chunk(3, number, struct.pack("<BI", 4, len(samples)) + b"".join(samples)),
                *(chunk(4, number, struct.pack("<dd", t + ahead, -ahead)) for t in (50, 55, 60)),
                chunk(6, number, b"<info></info>"),
            ]
        )

    kept = np.delete(np.arange(900), lost)
    stamps = 50 + kept / 100 + np.where(kept // 10 % 5 == 0, 0.012, 0)
    streams = [
        stream(1, "Replies", "BCI", 0, [50.5] * len(replies), replies),
        stream(2, "Amplifier", "EEG", 100, stamps, SIGNAL.T[kept]),
        stream(3, "Cues", "Strings", 0, [10, *(50 + ONSETS / 100)], ["1", *map(str, CODES)], 500),
        stream(4, "Other", "EEG" if second_amplifier else "Gaze", 100, stamps, SIGNAL.T[kept] * 2),
    ]
    return b"XDF:" + b"".join(streams)
