"""Independent chains of a model, the kernels' tables, and the analysis of their output."""
