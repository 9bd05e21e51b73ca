/* Every MPI call that moves data, behind one function. */
#ifndef CALL_H
#define CALL_H

#include <mpi.h>
#include <stdbool.h>
#include <stdint.h>

typedef enum { EXPLICIT, INDIVIDUAL, SHARED } Positioning;
typedef enum { BLOCKING, NONBLOCKING, SPLIT } Timing;

/* SPLIT is always collective, and a collective SHARED call (an ordered one) never NONBLOCKING. */
typedef struct {
    bool write, collective;
    Positioning positioning;
    Timing timing;
    bool polled; /* a request is completed by MPI_Test rather than MPI_Wait */
} Call;

Call call_draw(bool write, Positioning positioning);

/* The function's name, valid until the next use. */
const char *call_name(Call call);

/* Makes the call, waits for it, and returns the bytes that its status reports. */
int64_t call_make(Call call, MPI_Offset offset, void *buffer, int count, MPI_Datatype type);

#endif
