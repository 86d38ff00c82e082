# @package _global_
# The response lies in a few of a large cap's directions.
model:
  hidden: 0
  dims: [24]
fit:
  batch_size: 32
