# A ReLU ODE-Net that was trained for robustness, on MNIST.
# Model: Zeqiri et al., ICLR 2023.
# Weights: TorchNODEV does not ship them. Their authors publish them at github.com/eth-sri/GAINS.
#   Take the MNIST model of seed 12345, and save it as a state dict of the config's class.
model:
  class_path: torchnodev.benchmarks.classifiers.ODENet
  init_args: {channels: 32}
weights: odenet_certified.safetensors
data:
  name: MNIST
  root: data
samples: 1000
eps: 0.1
method: interval
