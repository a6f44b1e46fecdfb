# A cart and pole under a recurrent controller, with twelve states.
# System: Gruenbacher et al., LRT-NG 2020 and GoTube 2022.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.Cartpole
    t: 0.2
inputs:
  centre: [0.0, 0.0, 0.001, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
  radius: 0.0001
property:
  inside:
    lower: [-0.015, -0.11, -0.015, -0.05, -0.2, -0.2, -0.2, -0.2, -0.2, -0.2, -0.2, -0.2]
    upper: [0.015, 0.06, 0.02, 0.16, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2]
