# ARCH-COMP: a unicycle with a disturbance that varies in time has parked at t = 10.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.disturbed_unicycle
  # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [9.5, -4.5, 2.1, 1.5]
  upper: [9.55, -4.45, 2.11, 1.51]
property:
  inside:
    lower: [-0.6, -0.2, -0.06, -0.3]
    upper: [0.6, 0.2, 0.06, 0.3]
