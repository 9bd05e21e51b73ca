/* Nonblocking and split calls return before their work is done, and go on with no further call of
 * MPI. The file is in atomic mode, and rank 0 holds a lock on it until all ranks have begun, so a
 * call that did its work at once would hang. */
#include "support.h"

#include <fcntl.h>
#include <time.h>
#include <unistd.h>

static const char usage[] = "overlap independent|collective|split FILE PATH";

/* Enough to be worth a thread. */
enum { CALLS = 2, PART = SHARE / CALLS };

static void set_lock(int descriptor, short type)
{
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_len = (off_t) ranks * SHARE};
    MPI_Barrier(MPI_COMM_WORLD);
    CHECK(rank != 0 || fcntl(descriptor, F_SETLKW, &lock) == 0);
    if (type != F_UNLCK)
        MPI_Barrier(MPI_COMM_WORLD);
}

static void begin(MPI_File file, const char *kind, bool reads, uint8_t *share, MPI_Request *requests)
{
    if (strcmp(kind, "split") == 0) {
        MUST(reads ? MPI_File_read_at_all_begin(file, 0, share, SHARE, MPI_BYTE)
                   : MPI_File_write_at_all_begin(file, 0, share, SHARE, MPI_BYTE));
        return;
    }
    bool all = strcmp(kind, "collective") == 0;
    MUST(MPI_File_seek(file, 0, MPI_SEEK_SET));
    for (int call = 0; call < CALLS; call++) {
        uint8_t *part = share + call * PART;
        int done;
        MUST(reads ? (all ? MPI_File_iread_all : MPI_File_iread)(file, part, PART, MPI_BYTE,
                                                                 &requests[call])
                   : (all ? MPI_File_iwrite_all : MPI_File_iwrite)(file, part, PART, MPI_BYTE,
                                                                   &requests[call]));
        MUST(MPI_Test(&requests[call], &done, MPI_STATUS_IGNORE));
        CHECK(!done);
    }
}

static void end(MPI_File file, const char *kind, bool reads, uint8_t *share, MPI_Request *requests)
{
    MPI_Status statuses[CALLS];
    int calls = CALLS, count;
    if (strcmp(kind, "split") == 0) {
        calls = 1;
        MUST(reads ? MPI_File_read_at_all_end(file, share, statuses)
                   : MPI_File_write_at_all_end(file, share, statuses));
    } else
        MUST(MPI_Waitall(CALLS, requests, statuses));
    for (int call = 0; call < calls; call++) {
        MPI_Get_count(&statuses[call], MPI_BYTE, &count);
        CHECK(count == SHARE / calls);
    }
}

int main(int argc, char **argv)
{
    start(argc, 3, usage);
    MPI_File file = open_file(argv[2], MPI_MODE_CREATE | MPI_MODE_RDWR);
    int descriptor = open(argv[3], O_RDWR);
    CHECK(descriptor >= 0);
    set_striped_view(file);
    MUST(MPI_File_set_atomicity(file, 1));
    uint8_t *written = allocate(SHARE), *found = allocate(SHARE);
    MPI_Request requests[CALLS];
    fill_share(written, 0);

    set_lock(descriptor, F_WRLCK);
    begin(file, argv[1], false, written, requests);
    set_lock(descriptor, F_UNLCK);
    end(file, argv[1], false, written, requests);

    set_lock(descriptor, F_WRLCK);
    begin(file, argv[1], true, found, requests);
    set_lock(descriptor, F_UNLCK);
    /* A real program may not look at its buffer yet. This one does, to see the read go on. */
    while (memcmp(found, written, SHARE) != 0)
        nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL);
    end(file, argv[1], true, found, requests);

    MUST(MPI_File_close(&file));
    CHECK(close(descriptor) == 0);
    return finish();
}
