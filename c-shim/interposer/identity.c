/* Refuses a program of another MPI, whose handles and constants would mean something else here. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <link.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "interpose.h"

/* What MPI_Get_library_version gave at the build. The build script defines it. */
extern const char built_for[];

/* A version text up to its minor number, such as "Open MPI v4". */
static int release_length(const char *version)
{
    return (int)strcspn(version, ".,\n");
}

static _Noreturn void refuse(const char *found, int length)
{
    fprintf(stderr,
            "slacache: %s uses %.*s, but this interposer was built for %.*s; build one for the "
            "program's MPI with `make interposer MPICC=WRAPPER PREFIX=DIR`\n",
            program_invocation_name, length, found, release_length(built_for), built_for);
    _exit(EXIT_FAILURE);
}

/* The MPI that an object is or depends on, as the address of a function that tools leave alone. */
static void *mpi_of(const char *object)
{
    void *handle = *object != '\0' ? dlopen(object, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    void *function = handle != NULL ? dlsym(handle, "PMPI_Get_library_version") : NULL;
    if (handle != NULL)
        dlclose(handle);
    return function;
}

void refuse_other_mpi(void)
{
    Dl_info own, other;
    dladdr(built_for, &own);
    void *own_mpi = mpi_of(own.dli_fname);
    for (const struct link_map *object = _r_debug.r_map; object != NULL; object = object->l_next) {
        void *mpi = mpi_of(object->l_name);
        if (mpi != NULL && mpi != own_mpi && dladdr(mpi, &other))
            refuse(other.dli_fname, (int)strlen(other.dli_fname));
    }
    /* Another MPI's library may have the same name as the one that this was linked with. */
    static char version[1 << 16];
    int length;
    PMPI_Get_library_version(version, &length);
    length = release_length(version);
    if (length != release_length(built_for) || strncmp(version, built_for, length) != 0)
        refuse(version, length);
}

__attribute__((constructor)) static void at_load(void)
{
    refuse_other_mpi();
    /* It asks for what the interposer does anyway, and a stock ROMIO would fail every open. */
    const char *forced = getenv("ROMIO_FSTYPE_FORCE");
    if (forced != NULL && strcasecmp(forced, "slacache:") == 0)
        unsetenv("ROMIO_FSTYPE_FORCE");
}
