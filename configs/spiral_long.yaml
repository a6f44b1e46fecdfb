# The tanh spiral over a long horizon.
# System: Chen et al. 2018; coefficients as in Manzanas Lopez et al., FORMATS 2022.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.SpiralNonlinear
    t: 10.0
inputs:
  centre: [2.0, 0.0]
  radius: 0.2
property:
  inside:
    lower: [0.3584, 0.3541]
    upper: [0.7537, 0.5594]
