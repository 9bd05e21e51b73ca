/* The calls of one seed, for all ranks, in one list. Every rank draws the same list and performs
 * only its own steps, as fast as it can.
 *
 * A byte has at most one owner, and only the owner reads or writes it. It passes to another rank by
 * a message. So however the ranks interleave, a read must find the last write before it in the list.
 * No step waits for a later one, so the ranks cannot deadlock. */
#ifndef SCRIPT_H
#define SCRIPT_H

#include "config.h"
#include "request.h"

enum { MOST_RANKS = 8, MOST_STEPS = 8192, ALL_RANKS = -1, NOBODY = -2 };

typedef enum {
    WRITE,
    READ,
    HAND_OVER,
    GET_SIZE,
    SET_SIZE,
    SET_VIEW,
    SET_ATOMICITY,
    SYNC,
    OPEN,
    CLOSE,
    PAUSE,
    /* Of the closed file, by one rank while the others wait. */
    RENAME,
    DELETE,
} Action;

/* The open by all ranks, and the one that a rank makes alone. */
typedef enum { SHARED, PRIVATE, OPENS } Open;

typedef struct {
    Action action;
    /* Who performs it, or ALL_RANKS. */
    int rank;
    Open open;
    /* Of a WRITE or READ. SET_VIEW uses only the view. */
    Request request;
    bool collective, nonblocking;
    /* A WRITE first stores provisional bytes up to this many times. */
    int rewrites;
    /* Who receives a HAND_OVER. For a WRITE, whose message ends the rewrites early, or NOBODY. */
    int peer;
    /* The least size for GET_SIZE, the size for SET_SIZE, the flag for SET_ATOMICITY, the
     * milliseconds of a PAUSE, or the rank that does a RENAME or DELETE. */
    int64_t value;
} Step;

typedef struct {
    Config config;
    /* A step's index is the version of the bytes that it writes. Step 0 writes nothing. */
    Step steps[MOST_STEPS];
    int count;
    int64_t final_size, largest_size;
} Script;

/* The script starts by opening the file, and leaves it closed. */
void script_draw(Script *script, uint64_t seed, int ranks);

/* Prints one line. */
void script_print_step(const Script *script, int index, FILE *stream);

#endif
