defaults:
  - command
  - _self_

checkpoint: ???     # a model.safetensors, or the folder of its run
output: model.onnx  # or .pt2
output_dir: .       # where a relative output goes
