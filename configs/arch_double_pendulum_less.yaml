# ARCH-COMP: a double pendulum under the less robust network stays in a box.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: double_pendulum_less
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [1, 1, 1, 1]
  upper: [1.3, 1.3, 1.3, 1.3]
property:
  always:
    inside:
      lower: -1.7
      upper: 2
