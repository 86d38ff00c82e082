# @package _global_
# The rates, batch_size and max_epochs may be auto: they then follow the number of trials.
fit:
  balance_classes: true  # every class weighs the same
  warm_start: true       # begin at closed-form filters and a discriminant; false for random weights
  warm_shrinkage: auto   # of that discriminant, from 0 to 1; auto cross-validates it
  keep_start: false      # go back to the start unless the steps clearly help on the validation
                         # trials; either way, end by learning from those trials too
  small_steps: false     # true keeps auto rates and epochs small after that start, as they always are
                         # for fewer than 300 trials
  optimizer: adam        # adamw or sgd
  lr: 0.001              # small, for a warm start; random weights need about 0.01 for both rates
  manifold_lr: 0.001     # of orthogonal and SPD parameters
  schedule: cosine       # constant; or one_cycle, which first rises for a tenth of the steps
  weight_decay: 0.0
  label_smoothing: 0.1   # auto is less above five classes: half of one over their number
  batch_size: 32         # of all devices together
  domains_per_batch: 5   # for networks with a domain layer; null mixes all
  validation: auto       # the share of the training trials that picks the best epoch; 0 for none;
                         # auto is 0.1 from 300 trials up, and none for fewer
  patience: 10           # epochs without a better one before stopping; null never stops early

trainer:  # add any other argument of Lightning's Trainer, callbacks and logger too, with +trainer.NAME=
  max_epochs: 20
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32
  enable_progress_bar: true
