# The cart and pole over a long horizon.
# System: Gruenbacher et al., LRT-NG 2020 and GoTube 2022.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.Cartpole
    t: 1.0
inputs:
  centre: [0.0, 0.0, 0.001, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
  radius: 0.004
property:
  inside:
    lower: [-0.0144, 0.2063, 0.0499, -0.0527, 0.5906, 0.3399, -0.621, -0.0411, 0.4326, 0.524, 0.3478, -0.5725]
    upper: [0.1464, 0.4593, 0.09, 0.1089, 0.6029, 0.3677, -0.6089, -0.0212, 0.4738, 0.5559, 0.3854, -0.5483]
