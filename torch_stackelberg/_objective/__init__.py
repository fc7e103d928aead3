"""A mean loss over a data set as a function of the weights, with its derivatives."""
