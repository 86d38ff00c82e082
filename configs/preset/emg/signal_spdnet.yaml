# @package _global_
# The spectrum of a muscle's signal is broad and smooth.
model:
  n_filters: 2
