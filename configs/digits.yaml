# scikit-learn's 8×8 digits, with 40% of the training labels moved to the next class.
dataset: digits
task: flip
corruption_rate: 0.4
val_size: 200
model: mlp
steps: 1000
lr: 2e-3
output: runs/digits
