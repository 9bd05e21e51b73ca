/* A program for the build. It prints the C that tells the interposer which MPI it is for. */
#include <mpi.h>
#include <stdio.h>

int main(void)
{
    static char version[MPI_MAX_LIBRARY_VERSION_STRING];
    int length;
    MPI_Get_library_version(version, &length);
    printf("const char built_for[] = \"");
    for (const char *at = version; *at != '\0' && *at != '\n'; at++)
        printf("\\%03o", (unsigned char)*at);
    return printf("\";\n") < 0;
}
