/* A layout is an MPI datatype with our own list of the bytes that it selects. The list is worked
 * out from the constructor's arguments, so it owes nothing to ROMIO's flattening. */
#ifndef LAYOUT_H
#define LAYOUT_H

#include <mpi.h>
#include <stdbool.h>
#include <stdint.h>

/* An etype, of which all filetypes and memory types under one view are built. */
typedef struct {
    MPI_Datatype type;
    int size;
} Element;

typedef struct {
    int64_t start, length;
} Block;

/* How ROMIO classes a type. It may see a derived type that has no gaps either way. */
typedef enum { CONTIGUOUS, GAPLESS, GAPPED } Density;

typedef struct {
    const char *name;
    MPI_Datatype type;
    bool derived;
    Density density;
    Block *blocks; /* in bytes, in the order of the data; none is empty */
    int block_count;
    int64_t size, extent;
    int64_t end; /* one past the highest byte of the first tile */
} Layout;

Layout layout_of_element(Element element);

/* Any kind of type. One for memory may list its blocks out of order. */
Layout layout_draw(Element element, bool for_memory);

/* Fills `layouts` with `count` filetypes that interleave and share no byte. */
void layout_draw_interleaved(Element element, Layout *layouts, int count);

void layout_free(Layout *layout);

/* Bytes of data below `position` when a filetype is tiled from 0. */
int64_t layout_data_before(const Layout *layout, int64_t position);

/* Visits a stretch of a tiled layout's data, one contiguous piece at a time. */
typedef struct {
    int64_t at, length; /* the current piece */
    int64_t done;       /* bytes of data in the pieces before it */
    const Layout *layout;
    int64_t tile_start, into_block, total;
    int block;
} Walk;

/* Covers `length` bytes of data after the first `skip`, with the first tile at `origin`. */
Walk walk_start(const Layout *layout, int64_t origin, int64_t skip, int64_t length);

/* Moves to the next piece, or returns false when there is none. */
bool walk_next(Walk *walk);

#endif
