"""What Hugging Face's Trainer needs. Only `torch_stackelberg.huggingface` imports it."""
