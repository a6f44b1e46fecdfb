# The tanh spiral from a wide box.
# System: Chen et al. 2018; coefficients as in Manzanas Lopez et al., FORMATS 2022.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.SpiralNonlinear
    t: 2.0
inputs:
  centre: [2.0, 0.0]
  radius: 1.5
property:
  inside:
    lower: [-3.0435, -1.9207]
    upper: [0.5796, 1.2089]
