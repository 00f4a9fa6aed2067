"""What a `Tuner` does with its rows.

extremes    the rare rows that the default keeps beside its reservoir
learner     `Learner`, the interface, and the state that every tuner stores
reservoir   the default: the sample average on a reservoir of rows, which all the others correct
steps       a streaming method
"""
