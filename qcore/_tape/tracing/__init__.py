"""From NumPy code to a graph, by operator overloading.

trace             the entry: records a function, checks the record, or falls back on a callback
tracer            the symbolic array that the function is given
ufuncs            NumPy's and SciPy's ufuncs on such arrays
array_functions   NumPy's other functions on them
special_functions, linear_algebra, distributions   more of them, in terms of those
stand_ins         for functions that never hand a traced array over, such as scipy.stats' methods
recording         the graph under construction, with the transcript that names it in stored files
"""
