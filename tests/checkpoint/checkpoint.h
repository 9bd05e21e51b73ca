/* A simulation's checkpoints. main.c goes with one of the other files, which each use one library. */
#ifndef CHECKPOINT_H
#define CHECKPOINT_H

#include <mpi.h>
#include <stdint.h>

/* A file holds `rows` by `columns` numbers. This rank has `width` columns from `first` on. */
typedef struct {
    int64_t rows, columns, first, width;
    uint64_t *values;
} Array;

/* Creates the file `name`, writes the array in one collective call, and closes it. */
void write_checkpoint(const char *name, const Array *array);

/* Ends the job unless `good`. */
void require(int good, const char *what);
#define REQUIRE(condition) require((condition), #condition)

#endif
