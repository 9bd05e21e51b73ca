/* Writes version 0 of the pieces to each file that it is given, with all of them open at once. A
 * name with a comma has one spelling for rank 0 and another for the rest. */
#include "support.h"

#include "pieces.h"

int main(int argc, char **argv)
{
    MPI_File files[argc];
    start(argc, 1, "copies FILE[,FILE]...");
    for (int i = 1; i < argc; i++) {
        char *first = strtok(argv[i], ","), *other = strtok(NULL, ",");
        files[i] = open_on(MPI_COMM_WORLD, rank > 0 && other != NULL ? other : first);
    }
    for (int i = 1; i < argc; i++)
        write_pieces(files[i], rank, ranks, 0);
    for (int i = 1; i < argc; i++)
        MUST(MPI_File_close(&files[i]));
    return finish();
}
