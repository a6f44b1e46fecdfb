# A ReLU ODE-Net that was trained normally, on MNIST.
# Model: Zeqiri et al., ICLR 2023.
# Weights: TorchNODEV does not ship them. Their authors publish them at github.com/eth-sri/GAINS.
#   Take the MNIST model of seed 12345, and save it as a state dict of the config's class.
model:
  class_path: torchnodev.benchmarks.classifiers.ODENet
  init_args: {channels: 32}
weights: odenet_standard.safetensors
data:
  name: MNIST
  root: data
samples: 50
eps: 0.5/255
timeout: 60
