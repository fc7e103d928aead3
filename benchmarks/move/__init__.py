"""Accuracy of the leader's move, against fine-tuning and other uses of a trusted set."""
