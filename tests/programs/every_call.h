/* MPI's fourteen ways to read, and its fourteen ways to write, behind one function.
 * Include support.h first. */
#ifndef EVERY_CALL_H
#define EVERY_CALL_H

/* Each row: the call's name in the enum, the stem and the suffix around "read" or "write", the
 * pointer, and how it completes. */
#define WAYS(WAY)                                                                                  \
    WAY(AT, , _at, EXPLICIT, BLOCKING)                                                             \
    WAY(AT_ALL, , _at_all, EXPLICIT, BLOCKING)                                                     \
    WAY(I_AT, i, _at, EXPLICIT, NONBLOCKING)                                                       \
    WAY(I_AT_ALL, i, _at_all, EXPLICIT, NONBLOCKING)                                               \
    WAY(AT_ALL_SPLIT, , _at_all, EXPLICIT, SPLIT)                                                  \
    WAY(PLAIN, , , INDIVIDUAL, BLOCKING)                                                           \
    WAY(ALL, , _all, INDIVIDUAL, BLOCKING)                                                         \
    WAY(I_PLAIN, i, , INDIVIDUAL, NONBLOCKING)                                                     \
    WAY(I_ALL, i, _all, INDIVIDUAL, NONBLOCKING)                                                   \
    WAY(ALL_SPLIT, , _all, INDIVIDUAL, SPLIT)                                                      \
    WAY(UNORDERED, , _shared, SHARED, BLOCKING)                                                    \
    WAY(I_UNORDERED, i, _shared, SHARED, NONBLOCKING)                                              \
    WAY(ORDERED, , _ordered, SHARED, BLOCKING)                                                     \
    WAY(ORDERED_SPLIT, , _ordered, SHARED, SPLIT)

#define ENUMERATE(way, ...) way,
typedef enum { WAYS(ENUMERATE) WAY_COUNT } Way;

#define DESCRIBE(way, stem, suffix, pointer, timing) {#way, pointer, timing},
static const struct {
    const char *name;
    enum { EXPLICIT, INDIVIDUAL, SHARED } pointer;
    enum { BLOCKING, NONBLOCKING, SPLIT } timing;
} ways[] = {WAYS(DESCRIBE)};

#define EXPLICIT_ARGUMENTS file, offset, buffer, count, type
#define INDIVIDUAL_ARGUMENTS file, buffer, count, type
#define SHARED_ARGUMENTS file, buffer, count, type
#define BLOCKING_CALL(name, arguments) MUST(name(arguments, &status))
#define NONBLOCKING_CALL(name, arguments)                                                          \
    (MUST(name(arguments, &request)), MUST(MPI_Wait(&request, &status)))
#define SPLIT_CALL(name, arguments)                                                                \
    (MUST(name##_begin(arguments)), MUST(name##_end(file, buffer, &status)))
#define MAKE(way, stem, suffix, pointer, timing)                                                   \
    case way:                                                                                      \
        if (write)                                                                                 \
            timing##_CALL(MPI_File_##stem##write##suffix, pointer##_ARGUMENTS);                    \
        else                                                                                       \
            timing##_CALL(MPI_File_##stem##read##suffix, pointer##_ARGUMENTS);                     \
        break;

static inline MPI_Count call_once(MPI_File file, Way way, bool write, MPI_Offset offset,
                                  void *buffer, int count, MPI_Datatype type)
{
    MPI_Status status;
    MPI_Request request;
    MPI_Count bytes;
    switch (way) {
        WAYS(MAKE)
    default:
        fail("no such way");
    }
    MPI_Get_elements_x(&status, MPI_BYTE, &bytes);
    return bytes;
}

/* Collective, under a view that all ranks share. Each accesses the `etypes` that follow those of
 * the rank before, from the view's start. Returns the status's count in bytes. */
static inline MPI_Count call_in_rank_order(MPI_File file, Way way, bool write, MPI_Offset etypes,
                                           void *buffer, int count, MPI_Datatype type)
{
    bool in_turns = way == UNORDERED || way == I_UNORDERED;
    MPI_Count bytes = 0;
    /* Rank 0 moves the shared pointer without waiting for those that still look at it. */
    MPI_Barrier(MPI_COMM_WORLD);
    if (ways[way].pointer == SHARED)
        MUST(MPI_File_seek_shared(file, 0, MPI_SEEK_SET));
    if (ways[way].pointer == INDIVIDUAL)
        MUST(MPI_File_seek(file, rank * etypes, MPI_SEEK_SET));
    for (int turn = 0; turn < (in_turns ? ranks : 1); turn++) {
        if (!in_turns || turn == rank)
            bytes = call_once(file, way, write, rank * etypes, buffer, count, type);
        MPI_Barrier(MPI_COMM_WORLD);
    }
    return bytes;
}

static inline MPI_Datatype committed(MPI_Datatype type)
{
    MUST(MPI_Type_commit(&type));
    return type;
}

#endif
