# @package _global_
model:
  name: spdnet
  dims: [128]   # a BiMap for each size, cut to that of the input
  batch_norm: false
  hidden: auto  # the units of the non-linear path beside the linear head; 0 for none
preprocessing:
  recenter: pooled
  mean_shrinkage: auto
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
trainer:
  max_epochs: auto
