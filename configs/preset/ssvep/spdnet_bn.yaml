# @package _global_
# The response lies in a few of a large cap's directions.
# Steps that fit the training subjects closely do not carry over to new ones.
model:
  hidden: 0
  dims: [24]
fit:
  small_steps: true
  batch_size: 32
