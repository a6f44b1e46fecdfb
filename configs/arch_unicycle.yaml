# ARCH-COMP: a unicycle with a constant disturbance, its fifth state, has parked at t = 10.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: unicycle
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [9.5, -4.5, 2.1, 1.5, -0.0001]
  upper: [9.55, -4.45, 2.11, 1.51, 0.0001]
property:
  inside:
    lower: [-0.6, -0.2, -0.06, -0.3, -inf]
    upper: [0.6, 0.2, 0.06, 0.3, inf]
