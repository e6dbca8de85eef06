"""What a kernel needs while it runs without the GIL: room to work in, and a way to be stopped."""

from libc.stdlib cimport free, realloc

cdef enum:
    FLOPS_BETWEEN_POLLS = 100_000_000

cdef struct Room:
    double* values
    Py_ssize_t size


cdef inline double* reserved(Room* room, Py_ssize_t size) except NULL nogil:
    """At least so many numbers, with those that the room held before."""
    cdef double* grown
    if size >= room.size:
        grown = <double*> realloc(room.values, (size + size // 2 + 1) * sizeof(double))
        if grown == NULL:
            with gil:
                raise MemoryError(f"no room for {size} numbers")
        room.values, room.size = grown, size + size // 2 + 1
    return room.values


cdef inline void release(Room* rooms, int count) noexcept nogil:
    cdef int k
    for k in range(count):
        free(rooms[k].values)


cdef inline int spend(double* since_poll, double flops) except -1 nogil:
    """Counts work, and now and then lets a stop or a signal's handler through."""
    since_poll[0] += flops
    if since_poll[0] > FLOPS_BETWEEN_POLLS:
        since_poll[0] = 0
        with gil:
            from hpc_mlehl.interruption import poll
            poll()
    return 0
