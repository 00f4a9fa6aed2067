"""What a network is, apart from any method.

`inputs` reads users' arguments, and `supplies` their laws. A `graph` holds the nodes, edges and
connected parts. `sources` give rows of samples, from laws or from a log, and a `tally` sums them.
Its `batches` show how far those sums may be off.
"""
