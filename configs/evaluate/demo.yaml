# A small classifier of our own with a tanh ODE, on 12 × 12 images of strokes that code makes.
# It needs no files and no network. The weights are those that `python train/demo.py` writes.
model:
  class_path: torchnodev.benchmarks.strokes.StrokeNet
weights: demo.safetensors
data:
  class_path: torchnodev.benchmarks.strokes.strokes
  init_args: {count: 100}
eps: 0.1
timeout: 1
