/* File views of evenly spaced pieces, and the bytes that a request through one covers. */
#ifndef REQUEST_H
#define REQUEST_H

#include <stdbool.h>
#include <stdint.h>

#include "../model/draw.h"

/* Shows `piece` bytes of every `period`, from `displacement` on. */
typedef struct {
    int64_t displacement, piece, period;
} View;

/* One piece that is longer than any file here. */
#define WHOLE_FILE ((View) {0, INT32_MAX, INT32_MAX})

/* `position` and `length` count only the bytes that the view shows. */
typedef struct {
    View view;
    int64_t position, length;
} Request;

typedef struct {
    int64_t start, end;
} Extent;

static inline bool is_strided(View view)
{
    return view.piece < view.period;
}

static inline int64_t offset_at(View view, int64_t position)
{
    return view.displacement + position / view.piece * view.period + position % view.piece;
}

/* How many bytes the view shows before `offset`. */
static inline int64_t position_at(View view, int64_t offset)
{
    int64_t within = most(offset - view.displacement, 0);
    return within / view.period * view.piece + least(within % view.period, view.piece);
}

/* The offset after the last byte, or 0 if there is none. */
static inline int64_t end_of(Request request)
{
    return request.length ? offset_at(request.view, request.position + request.length - 1) + 1 : 0;
}

/* Takes the first contiguous extent off `rest`. Returns false if there is none. */
static inline bool next_extent(Request *rest, Extent *extent)
{
    int64_t length = least(rest->length, rest->view.piece - rest->position % rest->view.piece);
    extent->start = offset_at(rest->view, rest->position);
    extent->end = extent->start + length;
    rest->position += length;
    rest->length -= length;
    return length > 0;
}

static inline bool covers(Request request, int64_t offset)
{
    int64_t position = position_at(request.view, offset);
    return offset_at(request.view, position) == offset && position >= request.position &&
           position < request.position + request.length;
}

#endif
