# Three ways to find what is due next: a heap, a tournament of clocks, and a server's places.

ctypedef struct Entry:
    double time
    int64_t tag  # which also breaks ties

ctypedef struct Heap:
    Entry *entries
    int64_t size


cdef inline bint earlier(Entry a, Entry b) noexcept nogil:
    return (a.time < b.time) | ((a.time == b.time) & (a.tag < b.tag))


cdef inline double first_time(const Heap *heap) noexcept nogil:
    return heap.entries[0].time if heap.size else INFINITY


cdef inline void rise(Entry *entries, int64_t at, Entry entry) noexcept nogil:
    while at and earlier(entry, entries[(at - 1) >> 1]):
        entries[at] = entries[(at - 1) >> 1]
        at = (at - 1) >> 1
    entries[at] = entry


cdef void push(Heap *heap, double time, int64_t tag) noexcept nogil:
    heap.size += 1
    rise(heap.entries, heap.size - 1, Entry(time, tag))


cdef Entry pop(Heap *heap) noexcept nogil:
    """Floyd's way: the hole sinks to the bottom, with no branch to mispredict."""
    cdef Entry *entries = heap.entries
    cdef Entry first = entries[0]
    cdef int64_t at = 0, child = 1, size = heap.size - 1
    while child < size:
        child += earlier(entries[child + 1], entries[child])
        entries[at] = entries[child]
        at, child = child, 2 * child + 1
    heap.size = size
    rise(entries, at, entries[size])
    return first


# Clock i is node `leaves + i`, and each node above holds the earlier of its two children.
ctypedef struct Clocks:
    Entry *nodes
    int64_t leaves


cdef void set_clock(Clocks *clocks, int64_t clock, double time) noexcept nogil:
    cdef Entry *nodes = clocks.nodes
    cdef int64_t at = clocks.leaves + clock
    nodes[at] = Entry(time, clock)
    while at > 1:
        at >>= 1
        nodes[at] = nodes[2 * at + (nodes[2 * at + 1].time < nodes[2 * at].time)]


cdef inline double clock_time(const Clocks *clocks, int64_t clock) noexcept nogil:
    return clocks.nodes[clocks.leaves + clock].time


cdef inline void occupy(double *places, int64_t count, double until) noexcept nogil:
    """In a heap of the times at which places fall free, the first is taken `until` a later one."""
    cdef int64_t at = 0, child = 1
    while child < count:
        child += places[min(child + 1, count - 1)] < places[child]
        if until <= places[child]:
            break
        places[at] = places[child]
        at, child = child, 2 * child + 1
    places[at] = until
