# A small classifier of our own with an affine ODE, trained to be certified at eps = 0.1.
# Add --data.download true to fetch MNIST (LeCun, Cortes and Burges) into ./data.
# The weights are those that this command writes to out/mnist_small:
#   python train/mnist.py --config configs/train/mnist_small.yaml
model:
  class_path: torchnodev.benchmarks.classifiers.CompactNet
  init_args: {channels: 8, features: 64}
weights: mnist.safetensors
data:
  name: MNIST
  root: data
samples: 200
eps: 0.1
timeout: 2
