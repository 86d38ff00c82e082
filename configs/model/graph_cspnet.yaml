# @package _global_
model:
  name: graph_cspnet
  dims: null  # 36 and 22, or fewer for fewer channels
  orthogonal: false
preprocessing:
  bands: bank  # with windows=null, cut into 1 s below 28 Hz and 0.5 s above
  design: chebyshev2
  stack_bands: false
  shrinkage: 0.01
  recenter: pooled
fit:
  keep_start: true
  lr: auto
  manifold_lr: auto
  schedule: one_cycle
  batch_size: auto
trainer:
  max_epochs: auto
