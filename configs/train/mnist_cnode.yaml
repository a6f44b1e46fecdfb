# For train/mnist.py: the CNODE family, trained plainly. For a certified one, add --model.eps 0.11.
out: out/mnist_cnode
model:
  network:
    class_path: torchnodev.benchmarks.classifiers.CNODE
    init_args: {tolerance: 1.0e-3}
trainer:
  max_epochs: 8
  callbacks:
    - class_path: torchnodev.RobustnessCallback
      init_args: {eps: 0.1, samples: 1000, method: interval}
