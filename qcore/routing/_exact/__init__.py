"""What is known of a split without simulation. Each server is then a queue by itself.

solve           the public `exact`, which picks a method for each queue by its laws
ladder_heights  a queue with exponential arrivals or service
spitzer         a queue whose laws lie on lattices
error_bound     the paper's bound on the error of a measured drop rate
"""
