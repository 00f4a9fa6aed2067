# Servers ranked by a key, which is infinite for one that can take nothing. Among those with the
# least key, a round of nginx's smooth round robin decides: each adds its weight to its credit, and
# the largest credit wins (the first on a tie) and gives back the sum. With weights of 0, the
# credits are a second key. Weights are whole numbers, so credits are exact.
#
# A small pool is compared at once, in vectors. A large one keeps a kinetic tournament (Basch,
# Guibas and Hershberger, "Data Structures for Mobile Data"): a node knows for how many rounds its
# winners stay ahead, and passes rounds down only then, or when a leaf below it changes.

ctypedef struct Node:
    double key  # the least below it
    double total  # the weight of the servers with that key
    int64_t winner  # among them
    double credit
    double weight
    double lead  # the rounds for which no winner below changes
    double owed  # rounds that its children have yet to play

ctypedef struct Ranking:
    double *keys  # these three are padded to a multiple of 8
    double *credits
    double *weights
    int64_t padded
    Node *nodes  # NULL for a small pool; else server k is node `leaves + k`
    int64_t leaves
    int64_t depth


cdef inline void play(Node *node, double rounds) noexcept nogil:
    node.credit += rounds * node.weight
    node.lead -= rounds
    node.owed += rounds


cdef inline void pass_down(Node *nodes, int64_t at) noexcept nogil:
    cdef Node *node = nodes + at
    if node.owed:
        play(nodes + 2 * at, node.owed * (nodes[2 * at].key == node.key))
        play(nodes + 2 * at + 1, node.owed * (nodes[2 * at + 1].key == node.key))
        node.owed = 0


cdef inline void gather(Node *nodes, int64_t at) noexcept nogil:
    cdef Node *left = nodes + 2 * at
    cdef Node *right = left + 1
    cdef bint tied = left.key == right.key
    cdef int64_t side = (right.key < left.key) | (tied & (right.credit > left.credit))
    cdef Node *loser = right - side
    cdef Node *node = nodes + at
    node[0] = left[side]
    node.owed = 0
    if tied:
        node.total += loser.total
        node.lead = min(node.lead, loser.lead)
        if loser.weight > node.weight:
            node.lead = min(
                node.lead, (node.credit - loser.credit - 0.5) / (loser.weight - node.weight)
            )


cdef void play_round(Node *nodes, int64_t at) noexcept nogil:
    cdef int64_t child
    if nodes[at].lead >= 1:
        play(nodes + at, 1)
        return
    pass_down(nodes, at)
    for child in range(2 * at, 2 * at + 2):
        if nodes[child].key == nodes[at].key:
            play_round(nodes, child)
    gather(nodes, at)


cdef Node *open_leaf(Ranking *r, int64_t server) noexcept nogil:
    cdef int64_t level, at = r.leaves + server
    for level in range(r.depth, 0, -1):
        pass_down(r.nodes, at >> level)
    return r.nodes + at


cdef void close_leaf(Ranking *r, int64_t server) noexcept nogil:
    cdef int64_t at = r.leaves + server
    while at > 1:
        at >>= 1
        gather(r.nodes, at)


cdef void plant(Ranking *r) noexcept nogil:
    """Build the tournament from the keys and the weights."""
    cdef int64_t k
    for k in range(r.leaves):
        r.nodes[r.leaves + k] = Node(INFINITY, 0, k, 0, 0, INFINITY, 0)
        if k < r.padded:
            r.nodes[r.leaves + k] = Node(r.keys[k], r.weights[k], k, 0, r.weights[k], INFINITY, 0)
    for k in range(r.leaves - 1, 0, -1):
        gather(r.nodes, k)


cdef inline void set_key(Ranking *r, int64_t server, double key) noexcept nogil:
    if r.nodes != NULL and r.keys[server] != key:
        open_leaf(r, server).key = key
        close_leaf(r, server)
    r.keys[server] = key


cdef inline void cap_credit(Ranking *r, int64_t server, double credit) noexcept nogil:
    """Where all weights are 0."""
    r.credits[server] = min(r.credits[server], credit)
    if r.nodes != NULL:
        r.nodes[r.leaves + server].credit = r.credits[server]
        close_leaf(r, server)


cdef inline int64_t least(Ranking *r) noexcept nogil:
    """Play a round, and return its winner, or -1 if no server can take a request."""
    cdef int64_t winner
    cdef double total
    if r.nodes == NULL:
        return least_of(r, 8) if r.padded == 8 else least_of(r, r.padded)
    if r.nodes[1].key == INFINITY:
        return -1
    total = r.nodes[1].total
    if not total:
        return r.nodes[1].winner
    play_round(r.nodes, 1)
    winner = r.nodes[1].winner
    open_leaf(r, winner).credit -= total
    close_leaf(r, winner)
    return winner


cdef inline int64_t least_of(Ranking *r, int64_t size) noexcept nogil:
    cdef double *keys = r.keys
    cdef double *credits = r.credits
    cdef const double *weights = r.weights
    cdef vec low = vload(keys), top = vsplat(-INFINITY), total = vsplat(0), credit, added
    cdef mask tied
    cdef uint64_t winners = 0
    cdef int64_t k
    for k from WIDTH <= k < size by WIDTH:
        low = vmin(low, vload(keys + k))
    low = least_lane(low)
    if lane(low, 0) == INFINITY:
        return -1
    for k from 0 <= k < size by WIDTH:
        tied = vequal(vload(keys + k), low)
        added = vkeep(tied, vload(weights + k))
        credit = vload(credits + k) + added
        vstore(credits + k, credit)
        total = total + added
        top = vmax(top, vselect(tied, credit, vsplat(-INFINITY)))
    top = most_lane(top)
    for k from 0 <= k < size by WIDTH:
        tied = vboth(vequal(vload(keys + k), low), vequal(vload(credits + k), top))
        winners |= lane_bits(tied) << k
    k = lowest_bit(winners)
    credits[k] -= lane(sum_lanes(total), 0)
    return k


cdef inline double open_weight(const Ranking *r) noexcept nogil:
    """Of the servers that can take a request, where all of them have one key."""
    return r.nodes[1].total if r.nodes[1].key < INFINITY else 0


cdef inline int64_t at_weight(const Ranking *r, int64_t position, int64_t *start) noexcept nogil:
    """With those servers' weights end to end, the one at a position, and where it starts."""
    cdef int64_t at = 1, before = 0, left, beyond
    while at < r.leaves:
        left = <int64_t> r.nodes[2 * at].total * (r.nodes[2 * at].key < INFINITY)
        beyond = position >= before + left
        before += left * beyond
        at = 2 * at + beyond
    start[0] = before
    return at - r.leaves
