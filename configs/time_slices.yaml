# The whole game. The leader holds a target on the validation split, the follower keeps the weights
# small, and every 12 steps Algorithm 2 plans both controls. Each rank solves its own time slices:
# torchrun --standalone --nproc-per-node 2 examples/image_classification.py configs/time_slices.yaml
dataset: digits
task: flip
model: mlp
steps: 500
lr: 5.0e-4
output: runs/time_slices
stackelberg:
  target: 0.4
  alpha: 0.05
  algorithm: intermediate
  slices: 4
  plan_every: 12
