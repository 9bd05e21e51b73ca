/* This run's options and progress, and how a failure is reported. */
#ifndef RUN_H
#define RUN_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MOST_RANKS = 16 };

typedef struct {
    const char *name; /* as MPI_File_open gets it */
    const char *home; /* the same without the prefix */
    const char *exporter; /* the slacache command, if the file is placed */
    uint64_t seed;
    int steps;
    bool lazy, background, names, never_alone, sync_visibility, stock, verbose;
    int rank, ranks;
    int step;
} Run;

extern Run run;

/* Says what this rank is about to do, for `fail` and for --verbose. */
void doing(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Prints the seed, the step, the call and the message, and ends the job. */
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

#define MUST(call) must((call), #call)
void must(int code, const char *call);

void expect_equal(const char *what, int64_t found, int64_t expected);

/* realloc that fails the run instead of returning null. */
void *reallocate(void *old, size_t size);

#endif
