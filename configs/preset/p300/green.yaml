# @package _global_
# A covariance sees a response's sign and timing only beside the classes' averages.
model:
  n_evoked: 2
