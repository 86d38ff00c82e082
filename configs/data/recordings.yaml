# Your own recordings: EDF, BDF, GDF, BrainVision, EEGLAB, FIF, BIDS, XDF, BCI2000, MATLAB or CSV.
name: recordings
path: null             # a file, a folder, a pattern, a BIDS root, or a list of them
include: null          # keep the files whose path holds one of these, as in [R04,R08]
events: null           # [event:class,...], as in [T1:left,T2:right]; null lists those found
paradigm: null         # motor_imagery, ssvep, p300, emg or rest: sets what auto means below
band: auto             # [low,high] in Hz; null for no filter
window: auto           # [start,stop] in seconds after the event
margin: auto           # seconds kept on both sides for later filters, then cropped
step: auto             # seconds between windows along each event's stretch; null for one trial an event
causal: false          # filter forward only, as a live system must
targets: null          # for regression: channels, or columns of NAME_events.tsv or participants.tsv
channels: null         # names; null for all EEG channels
exclude: null          # names to leave out
resample: null         # Hz
reject: null           # drop trials that swing by more than this many microvolts
skip: 0                # seconds to ignore at the start of each file
subjects: null         # keep only these, as in [1,2]
subject_pattern: null  # regular expressions on the path, if the usual names are not used
session_pattern: null
marker: null           # the column or channel of events, or annotations; null finds it
mask: null             # the trigger bits to keep, such as 255; null drops those that rest high
projectors: true       # apply those stored in a FIF file
stream: null           # the signal's stream in an XDF file, if there are several
variable: null         # the struct in a MATLAB file, if there are several
# For text and matrix files that do not say:
sfreq: null            # Hz
ch_names: null         # a name for every column
unit: null             # V, mV, uV or nV; null judges by amplitude
encoding: null         # a code page, such as cp1250
