# For train/mnist.py: a small classifier, trained to be certified at eps = 0.1 in about two minutes.
# Its weights are those of `torchnodev evaluate mnist`.
out: out/mnist_small
model:
  network:
    class_path: torchnodev.benchmarks.classifiers.CompactNet
    init_args: {channels: 8, features: 64}
  eps: 0.125
  ramp_steps: 1500
  warmup_steps: 300
  weight: 0.65
  learning_rate: 5.0e-3
trainer:
  max_epochs: 8
  gradient_clip_val: 5
  callbacks:
    - class_path: torchnodev.RobustnessCallback
      init_args: {eps: 0.1, samples: 1000, method: interval}
