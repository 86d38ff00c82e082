# 64-channel EEG from 2,004 pink-noise dipoles, with an alpha patch for each class. No download.
name: simulated
scenario: patches  # ramps: alpha rises in one class and falls in the other; power: a continuous target
n_trials: 400      # in each session
n_classes: 2       # up to 6
n_subjects: 1
n_sessions: 1
duration: null     # seconds; null is 1.5 for patches, 3 for ramps and 4 for power
sfreq: 128.0
snr: null          # alpha over background amplitude; larger is easier; null is the scenario's own
n_targets: 1       # of the scenario power
noise: 0.1         # added to those targets, whose own standard deviation is 1
seed: 0
paradigm: null
