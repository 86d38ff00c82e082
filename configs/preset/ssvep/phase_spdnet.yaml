# @package _global_
# In a narrow band, one delayed copy holds all that more would: the phases between channels.
model:
  order: 2
  lag: 3
  n_features: 16
