# A ReLU ODE-Net that was trained for robustness, on MNIST.
# Model: Zeqiri et al., ICLR 2023 (github.com/eth-sri/GAINS).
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
