# @package _global_
model:
  name: signal_spdnet
  n_filters: 6         # learnt band-pass filters, unless preprocessing.bands says where each starts
  span: null           # the Hz that they cover at first; null follows the trials' spectrum
  windows: 3           # each overlaps half of the next
  skip: 0.0            # the share at the trial's beginning that they leave out
  shrinkage: 0.001     # towards the identity
  mean_shrinkage: 0.0  # towards the session's mean
  noise: 0.5           # in training, on each Fourier coefficient
  hidden: auto         # the units of the non-linear path beside the linear head; 0 for none
fit:
  keep_start: true
  optimizer: adamw
  lr: auto
  manifold_lr: auto
  schedule: one_cycle
  weight_decay: 0.05
  label_smoothing: auto
  batch_size: auto
  patience: 20
  domains_per_batch: null
trainer:
  max_epochs: auto
