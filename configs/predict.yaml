defaults:
  - command
  - _self_

checkpoint: ???  # a model.safetensors, or the folder of its run
network: null    # the class of a model of your own, as in my_package.MyNet
input: ???       # trials or covariances (.npz, .npy, .pt, .mat), or recordings
output: predictions.csv  # or .npy
output_dir: .    # where a relative output goes
device: auto     # or cpu, cuda, cuda:1, mps
adapt: false     # true first adapts to each session of the input
domain: null     # SUBJECT/SESSION, whose own statistics to use; null is what the input names
chunk_size: null # trials computed at once; null chooses
on_bad: raise    # mark gives an unfit trial an empty label, and goes on
events: null     # of recordings, if they differ from the training data's
step: null       # seconds between windows that slide along a recording, whatever its events
variable: null   # the name of the data, if not X
axes: null       # the stored order, if unclear: NCT, CTN, NTC, TCN, NCC or CCN
sfreq: null      # of the input, if the file does not say; it is resampled to the model's
ch_names: null   # of the input, if the file does not say; they are matched to the model's
