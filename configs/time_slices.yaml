# Algorithm 2 looks ahead every 10 steps. Under torchrun, each rank solves its own time slices:
# torchrun --standalone --nproc-per-node 2 examples/image_classification.py configs/time_slices.yaml
dataset: digits
task: flip
model: mlp
steps: 500
output: runs/time_slices
stackelberg:
  algorithm: intermediate
  slices: 4
  plan_every: 10
