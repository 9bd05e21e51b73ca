/* Carries out plans, checks their data, counts and pointers, and keeps the image up to date. */
#include "transfer.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "draw.h"
#include "ending.h"
#include "image.h"

/* A buffer starts out as FILLER, with MARGIN bytes more of it on both sides. */
enum { FILLER = 0xa5, MARGIN = 64 };

static uint8_t *noise_of(const Part *part)
{
    uint8_t *data = reallocate(NULL, part->length);
    fill_noise(data, part->length, part->noise);
    return data;
}

static void describe(const Plan *plan)
{
    const Part *part = &plan->parts[run.rank];
    const View *view = &file.views[run.rank];
    doing("%s of %" PRId64 " bytes at offset %" PRId64 " (view: %s from %" PRId64
          ", etype of %d bytes; memory: %s; file size %" PRId64 "%s)",
          call_name(plan->call), part->length, part->offset, view->filetype.name,
          view->displacement, file.etype.size, part->memory.name, image_size(),
          file.atomic ? "; atomic" : "");
}

/* Makes this rank's call with `data` spread over a buffer of its memory type, and packs what the
 * buffer then holds back into `data`. Returns the count in bytes. */
static int64_t call_with(const Plan *plan, uint8_t *data)
{
    const Part *part = &plan->parts[run.rank];
    const Layout *memory = &part->memory;
    int64_t tiles = part->length / memory->size;
    int64_t size = most(0, tiles - 1) * memory->extent + memory->end + 2 * MARGIN;
    uint8_t *buffer = memset(reallocate(NULL, size), FILLER, size);
    for (Walk walk = walk_start(memory, MARGIN, 0, part->length); walk_next(&walk);)
        memcpy(buffer + walk.at, data + walk.done, walk.length);

    describe(plan);
    int64_t count = call_make(plan->call, part->offset, buffer + MARGIN, tiles, memory->type);

    /* Wiping the data also exposes a write that still depends on the buffer after it returned. */
    for (Walk walk = walk_start(memory, MARGIN, 0, part->length); walk_next(&walk);) {
        if (plan->call.write && memcmp(buffer + walk.at, data + walk.done, walk.length) != 0)
            fail("the write changed its buffer");
        memcpy(data + walk.done, buffer + walk.at, walk.length);
        memset(buffer + walk.at, FILLER, walk.length);
    }
    if (buffer[0] != FILLER || memcmp(buffer, buffer + 1, size - 1) != 0)
        for (int64_t at = 0; at < size; at++)
            if (buffer[at] != FILLER)
                fail("byte %" PRId64 " of the buffer, outside its datatype, changed", at - MARGIN);
    free(buffer);
    return count;
}

static void expect_reach(const char *what, int64_t found, Reach reach, int64_t cut, int64_t full)
{
    if (reach == SHORT_OR_FULL)
        reach = found == cut ? SHORT : FULL;
    expect_equal(what, found, reach == SHORT ? cut : full);
}

static void write_part(const Plan *plan)
{
    const Part *part = &plan->parts[run.rank];
    uint8_t *data = noise_of(part);
    int64_t count = call_with(plan, data);
    expect_equal("the count in bytes", count, part->length);
    free(data);
}

static void compare_past_end(const Plan *plan, const uint8_t *data, Ending ending)
{
    /* Where stock ROMIO reports bytes past the end, they hold whatever its own buffer did. */
    if (ending.buffer != SHORT)
        return;
    for (int64_t at = ending.within; at < plan->parts[run.rank].length; at++)
        if (data[at] != FILLER)
            fail("byte %" PRId64 " of the request, past the end of the file, was changed to 0x%02x",
                 at, data[at]);
}

static void read_part(const Plan *plan)
{
    const Part *part = &plan->parts[run.rank];
    Ending ending = ending_of(plan, run.rank);
    uint8_t *data = memset(reallocate(NULL, part->length), FILLER, part->length);
    int64_t count = call_with(plan, data);
    expect_reach("the count in bytes", count, ending.count, ending.within, part->length);
    for (Walk walk = plan_walk(plan, run.rank); walk_next(&walk) && walk.done < ending.within;)
        image_compare(walk.at, data + walk.done, least(walk.length, ending.within - walk.done));
    compare_past_end(plan, data, ending);
    free(data);
}

static void record_write(const Plan *plan, int rank)
{
    uint8_t *data = noise_of(&plan->parts[rank]);
    for (Walk walk = plan_walk(plan, rank); walk_next(&walk);)
        image_write(walk.at, data + walk.done, walk.length);
    free(data);
}

static void follow_individual_pointers(const Plan *plan)
{
    for (int rank = 0; rank < run.ranks; rank++)
        file.views[rank].pointer += plan->parts[rank].length / file.etype.size;

    const Part *part = &plan->parts[run.rank];
    Ending ending = ending_of(plan, run.rank);
    MPI_Offset found, full = file.views[run.rank].pointer;
    MUST(MPI_File_get_position(file.handle, &found));
    expect_reach("the position afterwards", found, ending.pointer,
                 part->offset + ending.within / file.etype.size, full);
    /* The other ranks cannot know where a short read stopped, which may be within an etype. */
    if (ending.pointer != FULL)
        MUST(MPI_File_seek(file.handle, full, MPI_SEEK_SET));
}

static void follow_shared_pointer(const Plan *plan)
{
    MPI_Offset found;
    for (int rank = 0; rank < run.ranks; rank++)
        file.shared_pointer += plan->parts[rank].length / file.etype.size;
    MPI_Barrier(MPI_COMM_WORLD);
    MUST(MPI_File_get_position_shared(file.handle, &found));
    expect_equal("the shared position afterwards", found, file.shared_pointer);
}

static void carry_out(const Plan *plan)
{
    Call call = plan->call;
    /* Independent calls reach the shared pointer in no set order, unless they take turns. Stock
     * ROMIO needs turns for all writes: a strided one puts back the bytes between its blocks, under
     * a lock that a contiguous one does not take. */
    bool in_turns = !call.collective && (call.positioning == SHARED || (call.write && run.stock));
    for (int rank = 0; rank < run.ranks; rank++) {
        if (rank == run.rank && !plan->parts[rank].absent)
            (call.write ? write_part : read_part)(plan);
        if (in_turns)
            MPI_Barrier(MPI_COMM_WORLD);
    }
    for (int rank = 0; call.write && rank < run.ranks; rank++)
        record_write(plan, rank);
    if (call.positioning == INDIVIDUAL)
        follow_individual_pointers(plan);
    if (call.positioning == SHARED)
        follow_shared_pointer(plan);
}

static void transfer(bool write, Positioning positioning)
{
    Plan plan = plan_draw(call_draw(write, positioning));
    carry_out(&plan);
    plan_free(&plan);
}

static Positioning draw_positioning(void)
{
    return draw(EXPLICIT, file.arrangement == IDENTICAL ? SHARED : INDIVIDUAL);
}

void step_read(void)
{
    transfer(false, draw_positioning());
}

void step_write(void)
{
    transfer(true, draw_positioning());
    /* What one rank has just written is the data most likely to be missed by another. */
    if (file.readable && chance(30)) {
        file_fence();
        step_read();
    }
}

void step_repeated_reads(void)
{
    int rounds = draw(3, 4), reads = draw(1, 4);
    uint64_t first_draw = draw_state;
    for (int round = 0; round < rounds; round++) {
        draw_state = first_draw;
        for (int read = 0; read < reads; read++)
            transfer(false, EXPLICIT);
    }
}

/* The rank whose data rank 0 finds, whole, where all of them wrote. */
static int find_winner(Plan *plan)
{
    int64_t length = plan->parts[0].length;
    int winner = -1;
    if (run.rank == 0) {
        uint8_t *found = memset(reallocate(NULL, length), FILLER, length);
        plan->call.write = false;
        call_with(plan, found);
        for (int rank = 0; rank < run.ranks; rank++) {
            uint8_t *data = noise_of(&plan->parts[rank]);
            if (memcmp(found, data, length) == 0)
                winner = rank;
            free(data);
        }
        if (winner < 0)
            fail("atomic writes to these bytes left data that no single rank wrote");
        free(found);
    }
    MPI_Bcast(&winner, 1, MPI_INT, 0, MPI_COMM_WORLD);
    return winner;
}

void step_atomic_race(void)
{
    Plan drawn = plan_draw((Call) {.write = true}), race = drawn;
    for (int rank = 0; rank < run.ranks; rank++) {
        race.parts[rank] = drawn.parts[0];
        race.parts[rank].noise = drawn.parts[rank].noise;
    }
    write_part(&race);
    file_fence();
    record_write(&race, find_winner(&race));
    plan_free(&drawn);
}
