# The fixed-point attractor from a wide box.
# System: Beer 1995; Musau and Johnson 2018.
model:
  class_path: torchnodev.ODEBlock
  init_args:
    field:
      class_path: torchnodev.benchmarks.systems.FixedPointAttractor
    t: 2.0
inputs:
  centre: [0.0, -0.58587, 0.8, 0.52323, 0.7]
  radius: 0.4
property:
  inside:
    lower: [-2.0446, -2.1152, -0.7901, 0.0998, 1.4053]
    upper: [-0.3961, 0.9023, -0.6152, 0.6518, 3.321]
