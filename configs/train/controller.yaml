# For train/controller.py: keep a pendulum near upright at all times, and bring it closer in 2 s.
out: out/controller
model:
  network:
    class_path: torchnodev.benchmarks.untrained.BalancedPendulum
  inputs: {lower: [-0.4, -0.2], upper: [0.4, 0.2]}
  property:
    all_of:
      - always:
          inside: {lower: [-0.5, -1], upper: [0.5, 1]}
      - inside: {lower: -0.2, upper: 0.2}
  stop_when_proved: true
trainer:
  max_epochs: 30
  log_every_n_steps: 1
