# Any dataset of MOABB. Files on disk are used as they are; missing ones are downloaded.
name: moabb
dataset: PhysionetMI  # a class of moabb.datasets
subjects: [1]         # null for all
sessions: null        # MOABB's names; null for all
options: null         # arguments of the dataset's class, as in {executed:true}
path: null            # the mne_data folder; null is MNE_DATA, $SPDNET_DATA/mne_data or ~/mne_data
paradigm: null        # a class of moabb.paradigms, such as MotorImagery; null is the dataset's own
events: null          # as in [hands,feet]; null is left and right hand if it has them, else all
band: auto            # [low,high] in Hz; null for no filter
window: auto          # [start,stop] in seconds from the start of the dataset's trial interval
margin: auto          # seconds kept on both sides for later filters, then cropped
causal: false         # filter forward only, as a live system must
channels: null        # names; null for all EEG channels
exclude: null         # names to leave out
resample: null        # Hz
reject: null          # drop trials that swing by more than this many microvolts
