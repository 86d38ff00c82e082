defaults:
  - command
  - _self_

checkpoint: ???     # a model.safetensors, or the folder of its run
network: null       # the class of a model of your own, as in my_package.MyNet
output: model.onnx  # or .pt2
output_dir: .       # where a relative output goes
takes: auto         # covariances or signals
precision: auto     # float32 or float64
domain: null        # SUBJECT/SESSION, whose statistics go into the graph; null is their average
check: null         # trials on which to compare the graph; null is the run's test_trials.npz
