# Dense layers and an affine ODE, in size s, on MNIST.
# Model: Manzanas Lopez et al., FORMATS 2022.
# Weights: They are not part of TorchNODEV. Their authors publish them at
#   github.com/mldiego/neuralODE_examples. Give a MATLAB file with `names` and `Wb`, or a state dict.
model:
  class_path: torchnodev.benchmarks.classifiers.FNODE
  init_args: {size: s}
weights: fnode_s.safetensors
data:
  name: MNIST
  root: data
samples: 50
eps: [0.5/255, 1/255, 2/255]
