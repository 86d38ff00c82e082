# @package _global_
# With no evoked response to aim at, the filters must be many enough to span the rhythms' sources.
model:
  n_filters: 32
preprocessing:
  bands: auto
