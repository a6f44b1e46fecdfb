# ARCH-COMP: a pole on a cart has come to rest from t = 8 on.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: cartpole
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [-0.1, -0.05, -0.1, -0.05]
  upper: [0.1, 0.05, 0.1, 0.05]
property:
  always:
    inside:
      lower: [-0.001, -inf, -0.001, -0.001]
      upper: [0.001, inf, 0.001, 0.001]
    window: [8, 10]
