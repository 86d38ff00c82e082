# @package _global_
model:
  name: green
  frequencies: 10  # how many wavelets to spread over the trials' spectrum, or a list in Hz
  duration: 0.5    # of the wavelets, in seconds
  shrinkage: 0.05  # where the learnt amount starts
  dims: []         # a BiMap for each size
  hidden: null     # one layer of 8 units, or of two for each class
  dropout: 0.5
  n_evoked: null  # Xdawn filters a class, for evoked responses
preprocessing:
  recenter: pooled
fit:
  keep_start: true
  lr: auto
  manifold_lr: auto
  schedule: one_cycle
  batch_size: auto
trainer:
  max_epochs: auto
