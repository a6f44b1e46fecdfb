# ARCH-COMP: an airplane's y, roll, pitch or yaw leaves [−1, 1] (FALSIFIED).
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: airplane
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  upper: [0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 0, 0]
property:
  always:
    inside:
      lower: [-inf, -1, -inf, -inf, -inf, -inf, -1, -1, -1, -inf, -inf, -inf]
      upper: [inf, 1, inf, inf, inf, inf, 1, 1, 1, inf, inf, inf]
