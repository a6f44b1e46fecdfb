# For train/mnist.py: a classifier with a nonlinear ODE block, trained to be certified at eps = 0.1.
out: out/mnist_nonlinear
model:
  network:
    class_path: torchnodev.benchmarks.classifiers.CompactNet
    init_args: {rank: 32, nonlinear: true}
  eps: 0.12
  ramp_steps: 1000
  warmup_steps: 200
  weight: 0.65
trainer:
  max_epochs: 5
  gradient_clip_val: 5
  callbacks:
    - class_path: torchnodev.RobustnessCallback
      init_args: {eps: 0.1, samples: 1000, method: interval}
