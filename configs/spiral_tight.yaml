# The tanh spiral, with 0.4 % of slack on each side.
# System: Chen et al. 2018; coefficients as in Manzanas Lopez et al., FORMATS 2022.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.SpiralNonlinear
    t: 1.0
inputs:
  centre: [2.0, 0.0]
  radius: 0.2
property:
  inside:
    lower: [-0.7321, 1.4755]
    upper: [-0.3706, 1.963]
