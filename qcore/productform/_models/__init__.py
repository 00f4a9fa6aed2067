"""The models. Each says which kernels it runs on, how it starts and how it is solved exactly."""
