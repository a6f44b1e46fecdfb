# A ReLU ODE-Net that was trained normally, on MNIST.
# Model: Zeqiri et al., ICLR 2023 (github.com/eth-sri/GAINS).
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
