# ARCH-COMP: an oscillator stays in a box.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: tora_remain
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [0.6, -0.7, -0.4, 0.5]
  upper: [0.7, -0.6, -0.3, 0.6]
property:
  always:
    inside:
      lower: -2
      upper: 2
