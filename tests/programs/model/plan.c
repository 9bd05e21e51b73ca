/* Draws where each rank reads or writes, how much, and from what kind of buffer. */
#include "plan.h"

#include <string.h>

#include "draw.h"
#include "image.h"

enum {
    LONGEST = 4 << 20,
    MOST_PIECES = 6000, /* keeps a step with one-byte blocks as quick as any other */
    LARGEST_BUFFER = 12 << 20,
};

/* The bytes that the ranks so far write in this plan. */
static bool claimed[IMAGE_LIMIT];

/* Where recent writes began: data there is likely to be staged or cached still. */
static int64_t recent[8];

Walk plan_walk(const Plan *plan, int rank)
{
    const View *view = &file.views[rank];
    const Part *part = &plan->parts[rank];
    return walk_start(&view->filetype, view->displacement, part->offset * file.etype.size,
                      part->length);
}

static int64_t draw_position(bool write)
{
    int64_t size = image_size(), kind = draw(0, 99);
    if (kind < 45) {
        int64_t near = DRAW_FROM(recent);
        return least(size, most(0, near + (chance(50) ? 0 : draw(-5000, 5000))));
    }
    if (kind < 60)
        return draw(0, size);
    if (kind < 70)
        return draw(0, size) & ~(int64_t) 0xffff;
    if (kind < 85)
        return most(0, size - draw_scaled(LONGEST / 4));
    if (kind < 90)
        return size;
    return size + draw_scaled(write ? IMAGE_LIMIT / 4 : 1 << 16);
}

static int64_t draw_length(void)
{
    return chance(20) ? draw(LONGEST / 32, LONGEST / 2) : draw_scaled(LONGEST);
}

static int64_t within_piece_limit(const Layout *layout, int64_t length)
{
    if (layout->block_count == 1 && layout->density != GAPPED)
        return length;
    return least(length, MOST_PIECES * layout->size / layout->block_count);
}

/* How much of its part `rank` can write before it meets another rank's bytes or the limit. */
static int64_t unclaimed_length(const Plan *plan, int rank)
{
    Walk walk = plan_walk(plan, rank);
    while (walk_next(&walk)) {
        if (walk.at >= IMAGE_LIMIT)
            break;
        int64_t room = least(walk.length, IMAGE_LIMIT - walk.at);
        const bool *taken = memchr(claimed + walk.at, true, room);
        if (taken || room < walk.length)
            return walk.done + (taken ? taken - (claimed + walk.at) : room);
    }
    return walk.done;
}

static void claim(const Plan *plan, int rank, bool value)
{
    for (Walk walk = plan_walk(plan, rank); walk_next(&walk);)
        memset(claimed + walk.at, value, walk.length);
}

static void draw_memory(Part *part)
{
    if (chance(45)) {
        Layout memory = layout_draw(file.etype, true);
        int64_t tiles = least(within_piece_limit(&memory, part->length) / memory.size,
                              LARGEST_BUFFER / memory.extent);
        if (tiles > 0 || part->length == 0) {
            part->memory = memory;
            part->length = tiles * memory.size;
            return;
        }
        layout_free(&memory);
    }
    part->memory = layout_of_element(file.etype);
    part->length -= part->length % file.etype.size;
}

/* Makes `rank`'s part, whose offset is set, about `length` bytes long. */
static void draw_part(Plan *plan, int rank, int64_t length)
{
    Part *part = &plan->parts[rank];
    part->length = within_piece_limit(&file.views[rank].filetype, most(length, file.etype.size));
    if (part->absent || chance(8))
        part->length = 0;
    if (plan->call.write)
        part->length = unclaimed_length(plan, rank);
    draw_memory(part);
    part->noise = draw(0, INT64_MAX - 1);
    if (!plan->call.write)
        return;
    claim(plan, rank, true);
    Walk first = plan_walk(plan, rank);
    if (walk_next(&first))
        DRAW_FROM(recent) = first.at;
}

static int64_t end_of(const Part *part)
{
    return part->offset + part->length / file.etype.size;
}

/* The parts follow one another from the shared pointer, in the order of the ranks. */
static void draw_shared(Plan *plan)
{
    if (chance(60))
        file_seek_shared(view_offset_at(&file.views[0], draw_position(plan->call.write)));
    for (int rank = 0; rank < run.ranks; rank++) {
        plan->parts[rank].offset = rank ? end_of(&plan->parts[rank - 1]) : file.shared_pointer;
        draw_part(plan, rank, draw_length() / run.ranks);
    }
}

static void draw_separate(Plan *plan)
{
    enum { TOGETHER, ADJACENT, SCATTERED } placement = draw(TOGETHER, SCATTERED);
    Call call = plan->call;
    bool stay = call.positioning == INDIVIDUAL && chance(35), same_length = chance(60);
    int64_t position = draw_position(call.write), length = draw_length();
    if (file.arrangement == INTERLEAVED && chance(60))
        placement = TOGETHER;
    /* With one view, the first writer would leave the others nothing. */
    if (file.arrangement == IDENTICAL && call.write && placement == TOGETHER)
        placement = ADJACENT;

    for (int rank = 0; rank < run.ranks; rank++) {
        Part *part = &plan->parts[rank];
        const View *view = &file.views[rank];
        if (placement == SCATTERED)
            position = draw_position(call.write);
        part->offset = stay ? view->pointer : view_offset_at(view, position);
        if (call.positioning == INDIVIDUAL && !stay)
            file_seek(rank, part->offset);
        draw_part(plan, rank, same_length ? length : draw_length());
        if (placement == ADJACENT)
            for (Walk walk = plan_walk(plan, rank); walk_next(&walk);)
                position = walk.at + walk.length;
    }
}

Plan plan_draw(Call call)
{
    Plan plan = {.call = call};
    if (!call.collective && chance(30)) {
        int alone = draw(0, run.ranks - 1);
        for (int rank = 0; rank < run.ranks; rank++)
            plan.parts[rank].absent = rank != alone;
    }
    if (call.positioning == SHARED)
        draw_shared(&plan);
    else
        draw_separate(&plan);
    for (int rank = 0; call.write && rank < run.ranks; rank++)
        claim(&plan, rank, false);
    /* A seek from the end or a look at the shared pointer must not race with the call. */
    if (call.positioning != EXPLICIT)
        MPI_Barrier(MPI_COMM_WORLD);
    return plan;
}

void plan_free(Plan *plan)
{
    for (int rank = 0; rank < run.ranks; rank++)
        layout_free(&plan->parts[rank].memory);
}
