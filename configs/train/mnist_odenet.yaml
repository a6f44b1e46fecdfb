# For train/mnist.py: the ODE-Net with a convolutional ReLU field, trained plainly. For a certified one, add --model.eps 0.11.
out: out/mnist_odenet
model:
  network:
    class_path: torchnodev.benchmarks.classifiers.ODENet
    init_args: {tolerance: 1.0e-3}
trainer:
  max_epochs: 8
