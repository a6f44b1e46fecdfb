# For train/spiral.py: a tanh field fitted to a damped rotation.
out: out/spiral
model:
  network:
    class_path: torchnodev.benchmarks.untrained.PlanarFlow
  inputs: {lower: [1.8, -0.2], upper: [2.2, 0.2]}
  property:
    inside: {lower: [-2.0, 1.2], upper: [0.1, 5.0]}
trainer:
  max_epochs: 10
  log_every_n_steps: 4
