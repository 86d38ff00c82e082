# @package _global_
# The rhythms take about half a second to change after the cue.
model:
  skip: 0.125
  span: [7, 28]
preprocessing:
  passband: [4, 40]
