# ARCH-COMP: an inverted pendulum's angle is in [0, 1] from t = 0.5 on.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: single_pendulum
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [1, 0]
  upper: [1.175, 0.2]
property:
  always:
    inside:
      lower: [0, -inf]
      upper: [1, inf]
    window: [0.5, 1]
