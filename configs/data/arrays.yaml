# Trials (N, channels, times) or covariances (N, n, n) in .npz, .npy, .pt or .mat files.
name: arrays
path: null      # a file, a folder, a pattern, or a list of them
variable: null  # the name of the data, if not X
labels: null    # a CSV file, or the name of the labels, if not y
axes: null      # the stored order, if unclear: NCT, CTN, NTC, TCN, NCC or CCN
sfreq: null     # Hz, if the file does not say
ch_names: null  # if the file does not say
encoding: null  # of a label file that is not Unicode, such as cp1250
paradigm: null  # motor_imagery, ssvep, p300, emg or rest
