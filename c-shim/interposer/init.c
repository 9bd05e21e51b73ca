/* MPI_Init asks for the thread level of the service, and the program is told its own. */
#include "interpose.h"

/* Negative before MPI_Init. */
static int shown_level = -1;

static int initialize(__typeof__(MPI_Init_thread) *next, int *argc, char ***argv, int asked,
                      int *shown)
{
    /* The program may have loaded its MPI since it started, as Python does. */
    refuse_other_mpi();
    int level, error = next(argc, argv, slacache_wants_service() ? MPI_THREAD_MULTIPLE : asked, &level);
    if (error != MPI_SUCCESS)
        return error;
    /* A tool in between may have led back here, and that call has done this. */
    if (shown_level < 0) {
        watch_fatal_errors();
        /* Attributes go in reverse order, so libraries close their files before the core ends. */
        shim_initialize(level, MPI_COMM_SELF);
    }
    *shown = shown_level = asked < level ? asked : level;
    return MPI_SUCCESS;
}

INTERPOSE(Init_thread, (int *argc, char ***argv, int asked, int *shown), (argc, argv, asked, shown))
{
    return initialize(next, argc, argv, asked, shown);
}

INTERPOSE(Init, (int *argc, char ***argv), (argc, argv))
{
    bool is_profiled = next == NEXT(PMPI_Init);
    return initialize(is_profiled ? NEXT(PMPI_Init_thread) : NEXT(MPI_Init_thread), argc, argv,
                      MPI_THREAD_SINGLE, &(int){0});
}

INTERPOSE(Query_thread, (int *level), (level))
{
    int error = next(level);
    if (error == MPI_SUCCESS && shown_level >= 0)
        *level = shown_level;
    return error;
}

/* A linker drops a library that the program does not refer to, and Fortran programs refer only to
 * Fortran's names. So this library defines those that every program has one of. */

static void set_error(MPI_Fint *optional, int error)
{
    if (optional != NULL)
        *optional = error;
}

#define FORTRAN(suffix)                                                                           \
    void mpi_init##suffix(MPI_Fint *error)                                                        \
    {                                                                                             \
        if (NEXT(mpi_init##suffix) != NULL)                                                       \
            NEXT(mpi_init##suffix)(error);                                                        \
        else /* The binding is private to a module that was loaded later. */                      \
            set_error(error, MPI_Init(NULL, NULL));                                               \
    }                                                                                             \
    void mpi_init_thread##suffix(MPI_Fint *asked, MPI_Fint *shown, MPI_Fint *error)               \
    {                                                                                             \
        if (NEXT(mpi_init_thread##suffix) != NULL) {                                              \
            NEXT(mpi_init_thread##suffix)(asked, shown, error);                                   \
        } else {                                                                                  \
            int level = 0;                                                                        \
            set_error(error, MPI_Init_thread(NULL, NULL, *asked, &level));                        \
            *shown = level;                                                                       \
        }                                                                                         \
    }

FORTRAN(_)
FORTRAN(_f08_)
