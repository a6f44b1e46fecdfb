# A fixed-point attractor with five states.
# System: Beer 1995; Musau and Johnson 2018.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.FixedPointAttractor
    t: 2.0
inputs:
  centre: [0.0, -0.58587, 0.8, 0.52323, 0.7]
  radius: 0.01
property:
  inside:
    lower: [-1.29, -0.7, -0.75, 0.35, 2.38]
    upper: [-1.23, -0.59, -0.72, 0.38, 2.46]
