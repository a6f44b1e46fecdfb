# Dense layers and an affine ODE, in size l, on MNIST.
# Model: Manzanas Lopez et al., FORMATS 2022.
# Weights: TorchNODEV does not ship them. Their authors publish them at
#   github.com/mldiego/neuralODE_examples. Save them as a state dict, or as MATLAB's
#   `names` and `Wb`.
model:
  class_path: torchnodev.benchmarks.classifiers.FNODE
  init_args: {size: l}
weights: fnode_l.safetensors
data:
  name: MNIST
  root: data
samples: 50
eps: [0.5/255, 1/255, 2/255]
