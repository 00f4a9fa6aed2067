"""What every kind of problem shares: the method of Bilenne's paper, apart from any model.

`search` says what `minimize` asks of a problem. `settings` holds the user's options, `schedule` the
number of samples at each step, and `history` what is kept of the steps. `blocks` has the records
that the block kernel takes, and `box_qp` the quadratic programme behind a projected step. A `team`
shares the work of one step among the workers.
"""
