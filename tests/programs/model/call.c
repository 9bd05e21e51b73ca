/* Picks the MPI function for a call and completes it. */
#include "call.h"

#include <stdio.h>
#include <threads.h>

#include "draw.h"
#include "file.h"

Call call_draw(bool write, Positioning positioning)
{
    Call call = {.write = write, .positioning = positioning, .collective = chance(55)};
    if (chance(50))
        call.timing = BLOCKING;
    else if (call.collective && (positioning == SHARED || chance(40)))
        call.timing = SPLIT;
    else
        call.timing = NONBLOCKING;
    /* MPI_Wait spins on stock ROMIO's requests. With more ranks than cores, each round of a
     * collective then takes a time slice, and one call can take a minute. */
    call.polled = chance(30) || run.stock;
    return call;
}

const char *call_name(Call call)
{
    static const char *const suffixes[][2] = {
        [EXPLICIT] = {"_at", "_at_all"},
        [INDIVIDUAL] = {"", "_all"},
        [SHARED] = {"_shared", "_ordered"},
    };
    static char name[48];
    snprintf(name, sizeof name, "MPI_File_%s%s%s%s", call.timing == NONBLOCKING ? "i" : "",
             call.write ? "write" : "read", suffixes[call.positioning][call.collective],
             call.timing == SPLIT ? "_begin" : "");
    return name;
}

/* A read and its write differ in the constness of the buffer, so no table can hold both. */
#define EITHER(kind, suffix, ...)                                                                  \
    (call.write ? MPI_File_##kind##write##suffix(file.handle, __VA_ARGS__)                         \
                : MPI_File_##kind##read##suffix(file.handle, __VA_ARGS__))

static int blocking(Call call, MPI_Offset offset, void *buffer, int count, MPI_Datatype type,
                    MPI_Status *status)
{
    if (call.positioning == EXPLICIT)
        return call.collective ? EITHER(, _at_all, offset, buffer, count, type, status)
                               : EITHER(, _at, offset, buffer, count, type, status);
    if (call.positioning == INDIVIDUAL)
        return call.collective ? EITHER(, _all, buffer, count, type, status)
                               : EITHER(, , buffer, count, type, status);
    return call.collective ? EITHER(, _ordered, buffer, count, type, status)
                           : EITHER(, _shared, buffer, count, type, status);
}

static int start(Call call, MPI_Offset offset, void *buffer, int count, MPI_Datatype type,
                 MPI_Request *request)
{
    if (call.positioning == EXPLICIT)
        return call.collective ? EITHER(i, _at_all, offset, buffer, count, type, request)
                               : EITHER(i, _at, offset, buffer, count, type, request);
    if (call.positioning == INDIVIDUAL)
        return call.collective ? EITHER(i, _all, buffer, count, type, request)
                               : EITHER(i, , buffer, count, type, request);
    return EITHER(i, _shared, buffer, count, type, request);
}

static int begin(Call call, MPI_Offset offset, void *buffer, int count, MPI_Datatype type)
{
    if (call.positioning == EXPLICIT)
        return EITHER(, _at_all_begin, offset, buffer, count, type);
    if (call.positioning == INDIVIDUAL)
        return EITHER(, _all_begin, buffer, count, type);
    return EITHER(, _ordered_begin, buffer, count, type);
}

static int end(Call call, void *buffer, MPI_Status *status)
{
    if (call.positioning == EXPLICIT)
        return EITHER(, _at_all_end, buffer, status);
    if (call.positioning == INDIVIDUAL)
        return EITHER(, _all_end, buffer, status);
    return EITHER(, _ordered_end, buffer, status);
}

static void complete(Call call, MPI_Request *request, MPI_Status *status)
{
    if (!call.polled) {
        MUST(MPI_Wait(request, status));
        return;
    }
    for (int done = 0; !done; thrd_yield())
        MUST(MPI_Test(request, &done, status));
}

int64_t call_make(Call call, MPI_Offset offset, void *buffer, int count, MPI_Datatype type)
{
    MPI_Status status;
    MPI_Request request;
    MPI_Count bytes;
    /* No request is this long, so a status that the call leaves alone gets noticed. */
    MPI_Status_set_elements_x(&status, MPI_BYTE, INT32_MAX);
    switch (call.timing) {
    case BLOCKING:
        MUST(blocking(call, offset, buffer, count, type, &status));
        break;
    case NONBLOCKING:
        MUST(start(call, offset, buffer, count, type, &request));
        complete(call, &request, &status);
        break;
    case SPLIT:
        MUST(begin(call, offset, buffer, count, type));
        MUST(end(call, buffer, &status));
        break;
    }
    /* MPICH's status holds bytes, so this also counts an element that the file's end cut short. */
    MPI_Get_elements_x(&status, MPI_BYTE, &bytes);
    return bytes;
}
