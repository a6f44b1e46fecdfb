# ARCH-COMP: a robot under the robust network passes an obstacle and reaches its goal.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: nav_robust
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [2.9, 2.9, 0, 0]
  upper: [3.1, 3.1, 0, 0]
property:
  all_of:
    - always:
        avoid: {lower: [1, 1, -inf, -inf], upper: [2, 2, inf, inf]}
    - inside: {lower: [-0.5, -0.5, -inf, -inf], upper: [0.5, 0.5, inf, inf]}
