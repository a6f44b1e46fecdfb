# ARCH-COMP: an oscillator under a sigmoid network is in its goal at t = 5.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: tora_sigmoid
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [-0.77, -0.45, 0.51, -0.3]
  upper: [-0.75, -0.43, 0.54, -0.28]
property:
  inside:
    lower: [-0.1, -0.9, -inf, -inf]
    upper: [0.2, -0.6, inf, inf]
