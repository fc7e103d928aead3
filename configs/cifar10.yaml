# Untried: this loading code has not been run on the real download.
dataset: cifar10
root: data
task: noise
train_size: 49000
val_size: 1000
model: resnet18
steps: 10000
lr: 1e-3
output: runs/cifar10
