# Two convolutions of 4 channels and an affine ODE, on MNIST.
# Model: Manzanas Lopez et al., FORMATS 2022.
# Weights: TorchNODEV does not ship them. Their authors publish them at
#   github.com/mldiego/neuralODE_examples as odecnn_mnist_tiny.mat, which can be given as it is.
model:
  class_path: torchnodev.benchmarks.classifiers.CNODE
  init_args: {channels: 4}
weights: cnode_s.safetensors
data:
  name: MNIST
  root: data
samples: 50
eps: [0.5/255, 1/255, 2/255]
