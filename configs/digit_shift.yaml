# A real shift: a pretrained ResNet-18 trains on MNIST, and is trusted and tested on postal digits.
# `python -m benchmarks.export FOLDER` writes the images to `root`.
dataset: folder
root: data/usps
image_size: 32
task: clean
model: timm/resnet18.a1_in1k
steps: 120
batch_size: 32
lr: 1e-3
output: runs/digit_shift
