# ARCH-COMP: a car keeps its distance from one that brakes.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: acc
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [90, 32, 0, 10, 30, 0]
  upper: [110, 32.2, 0, 11, 30.2, 0]
property:
  always:
    # x₁ − x₄ − 1.4 x₅ ≥ 10
    half_spaces:
      A: [[-1, 0, 0, 1, 1.4, 0]]
      b: [-10]
