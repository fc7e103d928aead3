# The flip task of docs/benchmarks.md. The images are downloaded to `root`.
dataset: fashion_mnist
root: data
image_size: 14
task: flip
train_size: 20000
val_size: 500
model: mlp
steps: 2500
output: runs/fashion_mnist
