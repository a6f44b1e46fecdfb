# Adaptive cruise control with a linear neural plant. The networks are our own.
# Problem: Tran et al. 2020; Manzanas Lopez et al., FORMATS 2022.
model:
  class_path: torchnodev.benchmarks.cruise_control.CruiseControl
  init_args:
    plant: linear
    # For the published networks: --model.init_args.published FOLDER
    # JuliaReach's ClosedLoopReachability.jl has the controller, and NNV has the plant.
inputs:
  # x_lead, v_lead, γ_lead, x_ego, v_ego, γ_ego, a_ego, a_lead
  lower: [90, 31, 0, 10, 29, 0, 0, -2]
  upper: [110, 33, 0, 11, 31, 0, 0, -2]
property:
  always:
    # x_lead − x_ego − 1.4 v_ego ≥ d, with b = −d. For d = 20: --property.always.half_spaces.b=[-20]
    half_spaces:
      A: [[-1, 0, 0, 1, 1.4, 0, 0, 0]]
      b: [-10]
