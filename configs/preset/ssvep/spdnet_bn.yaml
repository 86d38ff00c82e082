# @package _global_
# The response lies in a few of a large cap's directions.
# Steps that fit the training subjects closely do not carry over to new ones.
model:
  hidden: 0
  dims: [24]
fit:
  lr: 0.0001
  batch_size: 32
trainer:
  max_epochs: 10
