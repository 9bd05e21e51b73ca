/* The pattern of PVFS's mpi-io-test: in each step the ranks access neighbouring blocks, then
 * wait for each other, so that together they go through the file in order. */
#include "bench.h"

static int64_t request = 64 << 10, steps = 256;
static bool reads, collective;

static const struct option options[] = {
    {"--request", OPTION_SIZE, &request, "bytes a call", 1, 1 << 30, NULL},
    {"--steps", OPTION_COUNT, &steps, "calls a rank", 1, 1 << 30, NULL},
    {"--read", OPTION_FLAG, &reads, .help = "read instead of writing"},
    {"--collective", OPTION_FLAG, &collective, .help = "make collective calls"},
    {0}};

static void plan(struct workload *work, uint64_t seed)
{
    (void)seed;
    work->reads = reads;
    work->collective = collective;
    work->file_bytes = product(steps * ranks, request);
    for (int64_t step = 0; step < steps; step++)
        workload_append(work, (step * ranks + rank) * request, request);
}

static void run(const struct workload *work, MPI_File file, MPI_Info hints)
{
    (void)hints;
    for (int64_t step = 0; step < steps; step++) {
        transfer(work, file, work->extents[step].file_offset, work->extents[step].buffer_offset,
                 (int)request, MPI_BYTE);
        MPI_Barrier(MPI_COMM_WORLD);
    }
}

const struct pattern mpi_io_test_pattern = {
    "mpi-io-test", "interleaved blocks, with a barrier after each step", options, plan, run};
