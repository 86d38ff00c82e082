# @package _global_
model:
  name: svc
  metric: riemann
  kernel: rbf   # on tangent vectors; or linear
  C: 10.0       # smaller regularizes more
  gamma: scale  # of the rbf kernel: a number, or one over the vectors' total variance
