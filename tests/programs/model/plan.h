/* A plan is one call and every rank's part in it. In a drawn plan no two ranks write one byte. */
#ifndef PLAN_H
#define PLAN_H

#include "call.h"
#include "file.h"

typedef struct {
    bool absent;     /* makes no call at all, which only an independent call allows */
    int64_t offset;  /* in etypes of the rank's view */
    int64_t length;  /* in bytes: a whole number of `memory` tiles */
    Layout memory;
    uint64_t noise;  /* the seed of the data that it writes */
} Part;

typedef struct {
    Call call;
    Part parts[MOST_RANKS];
} Plan;

/* Draws the parts, and seeks so that the pointer which `call` uses stands at them. */
Plan plan_draw(Call call);

void plan_free(Plan *plan);

/* The bytes of the file that `rank` reads or writes. */
Walk plan_walk(const Plan *plan, int rank);

#endif
