# For train/mnist.py: a classifier with an affine ODE block, trained to be certified at eps = 0.1.
out: out/mnist_affine
model:
  network:
    class_path: torchnodev.benchmarks.classifiers.CompactNet
  eps: 0.14
  ramp_steps: 3500
  weight: 0.65
trainer:
  max_epochs: 20
  gradient_clip_val: 5
  callbacks:
    - class_path: torchnodev.RobustnessCallback
      init_args: {eps: 0.1, samples: 1000, method: interval}
