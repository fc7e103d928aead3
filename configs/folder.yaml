# Your own images, read as needed: root/CLASS/*.png, from which the three sets are drawn,
# or root/train/CLASS/*.png with root/val (the images you trust) and root/test beside it.
dataset: folder
root: images
image_size: 32
task: clean
train_size: 1000000
val_size: 100
model: cnn
steps: 1000
output: runs/folder
