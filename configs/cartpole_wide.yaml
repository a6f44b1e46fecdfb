# The cart and pole from a wide box. Its proof takes a minute or two.
# System: Gruenbacher et al., LRT-NG 2020 and GoTube 2022.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.Cartpole
    t: 1.0
inputs:
  centre: [0.0, 0.0, 0.001, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
  radius: 0.02
property:
  inside:
    lower: [-0.3686, -0.3322, -0.0699, -0.3777, 0.5552, 0.2792, -0.6463, -0.1159, 0.3358, 0.4405, 0.2655, -0.6147]
    upper: [0.4918, 0.9791, 0.1847, 0.438, 0.6261, 0.4241, -0.5524, 0.025, 0.5464, 0.6111, 0.4564, -0.4914]
