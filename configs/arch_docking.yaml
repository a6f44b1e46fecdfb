# ARCH-COMP: a spacecraft keeps to a speed limit that falls as it nears its dock.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: docking
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [70, 70, -0.28, -0.28]
  upper: [106, 106, 0.28, 0.28]
property:
  always:
    # √(x₃² + x₄²) ≤ 0.2 + 2 n √(x₁² + x₂²), with n = 0.001027
    satisfies: torchnodev.benchmarks.arch.docking_speed_margin
