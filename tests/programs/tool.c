/* A profiling tool, which prints each call that it sees. It goes on to the PMPI_ name or, with
 * BY_DLSYM, to the next definition of its own. */
#define _GNU_SOURCE

#include <dlfcn.h>
#include <mpi.h>
#include <stdio.h>

#ifdef BY_DLSYM
#define NEXT(name) ((__typeof__(name) *) dlsym(RTLD_NEXT, #name))
#else
#define NEXT(name) P##name
#endif

#define WRAP(name, parameters, arguments)                                                          \
    int name parameters                                                                            \
    {                                                                                              \
        fputs("tool: " #name "\n", stderr);                                                        \
        return NEXT(name) arguments;                                                               \
    }

WRAP(MPI_Init, (int *argc, char ***argv), (argc, argv))
WRAP(MPI_Init_thread, (int *argc, char ***argv, int asked, int *given), (argc, argv, asked, given))
WRAP(MPI_Finalize, (void), ())
WRAP(MPI_File_open, (MPI_Comm comm, const char *name, int mode, MPI_Info info, MPI_File *file),
     (comm, name, mode, info, file))
WRAP(MPI_File_close, (MPI_File *file), (file))
WRAP(MPI_File_write_at,
     (MPI_File file, MPI_Offset at, const void *data, int count, MPI_Datatype type, MPI_Status *end),
     (file, at, data, count, type, end))
