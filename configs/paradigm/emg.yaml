# @package _global_
# One covariance of the whole band: a gesture shows in the muscles' power, not in a rhythm.
paradigm: emg
