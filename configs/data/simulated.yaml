# 64-channel EEG from 2,004 pink-noise dipoles, with an alpha patch for each class. No download.
name: simulated
scenario: patches  # or ramps: alpha that rises in one class and falls in the other
n_trials: 400      # in each session
n_classes: 2       # up to 6
n_subjects: 1
n_sessions: 1
duration: null     # seconds; null is 1.5 for patches and 3 for ramps
sfreq: 128.0
snr: null          # alpha over background amplitude; larger is easier; null is the scenario's own
seed: 0
paradigm: null
