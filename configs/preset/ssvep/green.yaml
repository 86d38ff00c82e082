# @package _global_
# Long wavelets take the place of the narrow bands. Better still, list the stimuli and their second
# harmonics in model.frequencies.
model:
  frequencies: 24
  duration: 1.0
preprocessing:
  bands: null
