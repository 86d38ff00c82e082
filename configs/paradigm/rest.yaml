# @package _global_
# Windows of recordings without events, with one covariance each.
paradigm: rest
