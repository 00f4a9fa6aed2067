"""From NumPy code to a graph, by operator overloading.

trace             the entry: records a function, checks the record, or falls back on a callback
tracer            the symbolic array that the function is given
ufuncs            NumPy's and SciPy's ufuncs on such arrays
array_functions   NumPy's other functions on them
recording         the graph under construction, with the transcript that names it in stored files
"""
