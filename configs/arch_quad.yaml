# ARCH-COMP: a quadrotor hovers at a height of 1 at t = 5.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: quad
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [-0.4, -0.4, -0.4, -0.4, -0.4, -0.4, 0, 0, 0, 0, 0, 0]
  upper: [0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0, 0, 0, 0, 0, 0]
property:
  inside:
    lower: [-inf, -inf, 0.94, -inf, -inf, -inf, -inf, -inf, -inf, -inf, -inf, -inf]
    upper: [inf, inf, 1.06, inf, inf, inf, inf, inf, inf, inf, inf, inf]
