# What train and evaluate share. Later entries override earlier ones.
defaults:
  - _self_
  - data: simulated
  - base
  - fit
  - model: spdnet
  - paradigm: motor_imagery
  - optional preset: ${paradigm}/${model}
  - command

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}  # the same command with the same folder resumes
overwrite: false  # true replaces the results that are in the folder
