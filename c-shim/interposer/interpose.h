/* How the interposer takes the place of one of MPI's functions.
 *
 * It defines both MPI_NAME and PMPI_NAME, because Fortran bindings call the second. A tool that is
 * loaded before it reaches it through either. A tool that is loaded after it gets each call to
 * MPI_NAME first, if that tool goes on to PMPI_NAME. Any other tool would take the call straight to
 * the MPI, and so gets only the calls that the interposer does not serve. */
#ifndef SLACACHE_INTERPOSE_H
#define SLACACHE_INTERPOSE_H

#include <stdatomic.h>

#include "front_end.h"

/* A function's next definition after this library's. */
struct definition {
    const char *name;
    void *_Atomic address;
    /* Whether it is a tool's that calls the function of the same name with a P in front. */
    atomic_bool calls_back;
};

/* Null if there is none. */
void *look_up(struct definition *definition);

static inline void *address_of(struct definition *definition)
{
    void *address = definition->address;
    return address != NULL ? address : look_up(definition);
}

#define NEXT(function)                                                                            \
    ({                                                                                            \
        static struct definition next_one = {.name = #function};                                  \
        (__typeof__(function) *)address_of(&next_one);                                            \
    })

#define LIST(...) __VA_ARGS__

/* Begins the function that stands in for MPI_NAME and PMPI_NAME. In it, `next` is the definition
 * that the program would otherwise have reached. */
#define INTERPOSE(name_, parameters, arguments)                                                   \
    static int own_##name_(__typeof__(MPI_##name_) *next, LIST parameters);                       \
    int PMPI_##name_ parameters                                                                   \
    {                                                                                             \
        return own_##name_(NEXT(PMPI_##name_), LIST arguments);                                   \
    }                                                                                             \
    int MPI_##name_ parameters                                                                    \
    {                                                                                             \
        static struct definition definition = {.name = "MPI_" #name_};                            \
        __typeof__(MPI_##name_) *next = address_of(&definition);                                  \
        return definition.calls_back ? next arguments : own_##name_(next, LIST arguments);        \
    }                                                                                             \
    static int own_##name_(__attribute__((unused)) __typeof__(MPI_##name_) *next, LIST parameters)

/* Ends the process with a message, unless its MPI is the one that this was built for (identity.c). */
void refuse_other_mpi(void);

/* Fatal errors (abort.c) */

void watch_fatal_errors(void);
void report_fatal_error(const char *where, int error);

#endif
