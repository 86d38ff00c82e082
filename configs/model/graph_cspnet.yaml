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
  lr: 0.0001
trainer:
  max_epochs: 10
