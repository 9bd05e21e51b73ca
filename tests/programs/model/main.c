/* The model test: random MPI-IO calls of every kind, each checked against a copy of the file in
 * memory. Barriers alone order the steps. One seed and number of ranks give one sequence of calls,
 * whatever the driver and the flags. */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "draw.h"
#include "file.h"
#include "image.h"
#include "names.h"
#include "transfer.h"

static const char usage[] =
    "usage: mpiexec -n RANKS model [OPTION]... PREFIX:FILE\n"
    "  --seed N           which sequence of calls to make (1)\n"
    "  --steps N          how long it is (300)\n"
    "  --lazy             check the home file only after a last open with slacache_drain=sync\n"
    "  --background       check the home file only after MPI_Finalize\n"
    "  --names            also close the file often, and rename it, delete it or read it alone\n"
    "  --never-alone      leave those reads out\n"
    "  --export TOOL      the file is placed: check the copy that `TOOL export` makes\n"
    "  --sync-visibility  put sync-barrier-sync between the steps\n"
    "  --stock            allow for the known faults of ROMIO's own drivers\n"
    "  --verbose          print every call\n";

enum { READS = 1, WRITES = 2, RACES = 4 };

static const struct {
    void (*take)(void);
    int weight;
    int needs;
} steps[] = {
    {step_write, 34, WRITES},
    {step_read, 22, READS},
    {step_repeated_reads, 4, READS},
    {step_atomic_race, 12, READS | WRITES | RACES},
    {step_set_view, 11, 0},
    {step_query, 6, 0},
    {step_reopen, 6, 0},
    {step_set_atomicity, 2, 0},
    {step_set_size, 4, WRITES},
    {step_preallocate, 1, WRITES},
    {step_sync, 3, WRITES},
};

static void take_step(void)
{
    int allowed = (file.readable ? READS : 0) | (file.writable ? WRITES : 0) |
                  (file.atomic && file.arrangement == IDENTICAL ? RACES : 0);
    int step;
    /* A file at its limit takes no more appends, so do not stay there for long. */
    if (file.writable && image_is_nearly_full() && chance(15)) {
        step_set_size();
        return;
    }
    do
        step = draw(0, COUNT_OF(steps) - 1);
    while ((steps[step].needs & ~allowed) || !chance(steps[step].weight));
    steps[step].take();
}

static bool parse_number(const char *text, uint64_t *number)
{
    char *end = NULL;
    if (text)
        *number = strtoull(text, &end, 10);
    return end != text && *end == '\0';
}

static bool parse_arguments(char **words)
{
    uint64_t step_count = 300;
    run.seed = 1;
    for (; *words; words++) {
        if (strcmp(*words, "--seed") == 0) {
            if (!parse_number(*++words, &run.seed))
                return false;
        } else if (strcmp(*words, "--steps") == 0) {
            if (!parse_number(*++words, &step_count) || step_count >= INT32_MAX)
                return false;
        } else if (strcmp(*words, "--export") == 0) {
            if (!(run.exporter = *++words))
                return false;
        } else if (strcmp(*words, "--lazy") == 0) {
            run.lazy = true;
        } else if (strcmp(*words, "--background") == 0) {
            run.background = true;
        } else if (strcmp(*words, "--names") == 0) {
            run.names = true;
        } else if (strcmp(*words, "--never-alone") == 0) {
            run.never_alone = true;
        } else if (strcmp(*words, "--sync-visibility") == 0) {
            run.sync_visibility = true;
        } else if (strcmp(*words, "--stock") == 0) {
            run.stock = true;
        } else if (strcmp(*words, "--verbose") == 0) {
            run.verbose = true;
        } else if (**words == '-' || run.name) {
            return false;
        } else {
            const char *colon = strchr(*words, ':');
            run.name = *words;
            run.home = colon ? colon + 1 : run.name;
        }
    }
    run.steps = step_count;
    return run.name != NULL;
}

int main(int argc, char **argv)
{
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &run.rank);
    MPI_Comm_size(MPI_COMM_WORLD, &run.ranks);
    if (!parse_arguments(argv + 1) || run.ranks > MOST_RANKS) {
        if (run.rank == 0)
            fprintf(stderr, "%sRANKS is at most %d. FILE is replaced.\n", usage, MOST_RANKS);
        MPI_Finalize();
        return 2;
    }
    MPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
    draw_state = run.seed;
    /* Reusing freed buffers saves page faults, and leaves old data where a driver might count on
     * fresh memory being zero. */
    mallopt(M_MMAP_MAX, 0);
    mallopt(M_TRIM_THRESHOLD, 256 << 20);

    file_create();
    for (run.step = 1; run.step <= run.steps; run.step++) {
        if (run.names && chance(12))
            step_while_closed();
        else
            take_step();
        file_fence();
    }
    step_query();
    file_reopen_to_read();
    step_repeated_reads();
    file_finish();

    MPI_Finalize();
    if (run.background) {
        doing("POSIX reads of the home file after MPI_Finalize");
        image_compare_home();
    }
    if (run.rank == 0)
        puts("No Errors");
    return 0;
}
