/* Works out how a read ends. With ROMIO's own drivers, that depends on the path that serves it. */
#include "ending.h"

#include "draw.h"
#include "image.h"

typedef struct {
    int64_t first, last;
} Span;

static Span span_of(const Plan *plan, int rank)
{
    Span span = {0, -1};
    for (Walk walk = plan_walk(plan, rank); walk_next(&walk);) {
        if (walk.done == 0)
            span.first = walk.at;
        span.last = walk.at + walk.length - 1;
    }
    return span;
}

/* An aggregated read is FULL. Left to itself, ROMIO aggregates when some rank starts before the
 * last byte of the rank below it. */
static Reach collective_reach(const Plan *plan)
{
    Reach reach = SHORT;
    if (file.collective_reads != AUTOMATIC)
        return file.collective_reads == ENABLE ? FULL : SHORT;
    for (int rank = 1; rank < run.ranks; rank++) {
        if (plan->parts[rank].length == 0)
            continue;
        /* ROMIO then compares with the offset of a request that has no bytes: an accident. */
        if (plan->parts[rank - 1].length == 0)
            reach = SHORT_OR_FULL;
        else if (span_of(plan, rank).first < span_of(plan, rank - 1).last)
            return FULL;
    }
    return reach;
}

static Reach reach_of(const Plan *plan, int rank)
{
    Density density = most(file.views[rank].filetype.density, plan->parts[rank].memory.density);
    if (plan->call.collective && plan->call.timing == NONBLOCKING)
        return SHORT_OR_FULL;
    Reach reach = plan->call.collective ? collective_reach(plan) : SHORT;
    if (density == GAPPED || reach == FULL)
        return FULL;
    return density == GAPLESS ? SHORT_OR_FULL : reach;
}

Ending ending_of(const Plan *plan, int rank)
{
    const View *view = &file.views[rank];
    const Part *part = &plan->parts[rank];
    int64_t in_view = layout_data_before(&view->filetype, image_size() - view->displacement);
    int64_t within = most(0, in_view - part->offset * file.etype.size);
    if (plan->call.write || within >= part->length)
        return (Ending) {part->length, FULL, FULL, FULL};
    if (!run.stock)
        return (Ending) {within, SHORT, SHORT, plan->call.timing == NONBLOCKING ? FULL : SHORT};

    Reach reach = reach_of(plan, rank);
    Ending ending = {within, reach, reach, reach};
    if (plan->call.timing == NONBLOCKING && !plan->call.collective) {
        /* In atomic mode, ROMIO's upper layer makes a blocking read and reports the whole request.
         * Otherwise the pointer moves before anyone knows how much there is to read. */
        if (file.atomic)
            ending.count = FULL;
        else
            ending.pointer = FULL;
    }
    return ending;
}
