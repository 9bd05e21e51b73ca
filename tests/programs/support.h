/* What the small client programs share: failing with a message, reporting facts to the test that
 * runs them, and data whose value follows from its place in the file. Include it first. */
#ifndef SUPPORT_H
#define SUPPORT_H

#define _POSIX_C_SOURCE 200809L

#include <mpi.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int rank, ranks;

__attribute__((format(printf, 1, 2))) static inline _Noreturn void fail(const char *format, ...)
{
    char message[2 * MPI_MAX_ERROR_STRING];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    fprintf(stderr, "FAILED on rank %d: %s\n", rank, message);
    /* mpiexec ends the other ranks. After MPI_Abort it may drop what was just printed. */
    _Exit(EXIT_FAILURE);
}

#define CHECK(condition) ((condition) ? (void) 0 : fail("line %d: %s", __LINE__, #condition))
#define MUST(call) must((call), #call)

static inline void must(int code, const char *call)
{
    char text[MPI_MAX_ERROR_STRING];
    int length;
    if (code == MPI_SUCCESS)
        return;
    MPI_Error_string(code, text, &length);
    fail("%s: %s", call, text);
}

static inline void start(int argc, int least_arguments, const char *usage)
{
    MPI_Init(NULL, NULL);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    if (argc <= least_arguments)
        fail("usage: %s", usage);
}

static inline int finish(void)
{
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank == 0)
        fputs("No Errors\n", stdout); /* One write, which no other rank's line can split. */
    MPI_Finalize();
    return EXIT_SUCCESS;
}

/* Prints "rank N KEY=VALUE" in one write, so that the lines of different ranks do not mix. */
static inline void report(const char *key, const char *value)
{
    char line[MPI_MAX_INFO_KEY + MPI_MAX_INFO_VAL + 32];
    snprintf(line, sizeof line - 1, "rank %d %s=%s", rank, key, value);
    for (char *newline; (newline = strchr(line, '\n'));)
        *newline = ' ';
    fputs(strcat(line, "\n"), stdout);
    fflush(stdout);
}

static inline const char *class_name(int code)
{
    int class;
    MPI_Error_class(code, &class);
#define NAME(known) if (class == known) return #known
    NAME(MPI_SUCCESS);
    NAME(MPI_ERR_ACCESS);
    NAME(MPI_ERR_ARG);
    NAME(MPI_ERR_BAD_FILE);
    NAME(MPI_ERR_FILE_EXISTS);
    NAME(MPI_ERR_INFO_VALUE);
    NAME(MPI_ERR_IO);
    NAME(MPI_ERR_NO_SUCH_FILE);
    NAME(MPI_ERR_NOT_SAME);
    NAME(MPI_ERR_READ_ONLY);
#undef NAME
    return "another class";
}

/* Reports an MPI error code as "class" and "message". */
static inline void report_result(int code)
{
    char text[MPI_MAX_ERROR_STRING];
    int length;
    MPI_Error_string(code, text, &length);
    report("class", class_name(code));
    report("message", text);
}

static inline uint8_t *allocate(size_t size)
{
    uint8_t *bytes = calloc(size, 1);
    CHECK(bytes != NULL);
    return bytes;
}

/* The byte at `offset` in one version of a file. It is never zero, and as its period is prime, a
 * block in the wrong place does not match. */
static inline uint8_t pattern(int64_t offset, int version)
{
    return 1 + (offset + version) % 251;
}

static inline void fill(uint8_t *bytes, int64_t offset, int64_t length, int version)
{
    for (int64_t i = 0; i < length; i++)
        bytes[i] = pattern(offset + i, version);
}

static inline void verify(const uint8_t *bytes, int64_t offset, int64_t length, int version)
{
    for (int64_t i = 0; i < length; i++)
        if (bytes[i] != pattern(offset + i, version))
            fail("first wrong offset %lld: found %d, expected %d (version %d)",
                 (long long) (offset + i), bytes[i], pattern(offset + i, version), version);
}

/* Ranks take turns at blocks of STRIPE bytes, until each has SHARE bytes. */
enum { STRIPE = 4096, SHARE = 1 << 20 };

static inline void set_striped_view(MPI_File file)
{
    MPI_Datatype block, filetype;
    MPI_Type_contiguous(STRIPE, MPI_BYTE, &block);
    MPI_Type_create_resized(block, 0, (MPI_Aint) ranks * STRIPE, &filetype);
    MPI_Type_commit(&filetype);
    MUST(MPI_File_set_view(file, rank * STRIPE, MPI_BYTE, filetype, "native", MPI_INFO_NULL));
    MPI_Type_free(&filetype);
    MPI_Type_free(&block);
}

static inline void fill_share(uint8_t *share, int version)
{
    for (int64_t at = 0; at < SHARE; at += STRIPE)
        fill(share + at, at * ranks + rank * STRIPE, STRIPE, version);
}

/* Writes this rank's share collectively, under the striped view. */
static inline void write_share(MPI_File file, int version)
{
    uint8_t *share = allocate(SHARE);
    fill_share(share, version);
    MUST(MPI_File_write_at_all(file, 0, share, SHARE, MPI_BYTE, MPI_STATUS_IGNORE));
    free(share);
}

/* Reads it back in the same way, and checks it. */
static inline void verify_share(MPI_File file, int version)
{
    uint8_t *share = allocate(SHARE);
    MUST(MPI_File_read_at_all(file, 0, share, SHARE, MPI_BYTE, MPI_STATUS_IGNORE));
    for (int64_t at = 0; at < SHARE; at += STRIPE)
        verify(share + at, at * ranks + rank * STRIPE, STRIPE, version);
    free(share);
}

static inline MPI_File open_file(const char *name, int mode)
{
    MPI_File file;
    MUST(MPI_File_open(MPI_COMM_WORLD, name, mode, MPI_INFO_NULL, &file));
    return file;
}

#endif
