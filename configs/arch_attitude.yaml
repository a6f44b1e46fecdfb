# ARCH-COMP: a rigid body's attitude avoids a box.
# Problem and network: github.com/verivital/ARCH-COMP2025.
model:
  class_path: torchnodev.benchmarks.arch.closed_loop
  init_args:
    instance: attitude
    # Name the network's folder: --model.init_args.folder FOLDER
inputs:
  lower: [-0.45, -0.55, 0.65, -0.75, 0.85, -0.65]
  upper: [-0.44, -0.54, 0.66, -0.74, 0.86, -0.64]
property:
  always:
    avoid:
      lower: [-0.2, -0.5, 0, -0.7, 0.7, -0.4]
      upper: [0, -0.4, 0.2, -0.6, 0.8, -0.2]
