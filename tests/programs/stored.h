/* Reads a file as a program without MPI would, on a client that caches. */
#ifndef STORED_H
#define STORED_H

#include <fcntl.h>
#include <linux/stat.h>
#include <stdio.h>
#include <sys/syscall.h>

long syscall(long number, ...);

/* NFS asks the server for a file's attributes at each open. FUSE has to be told to. */
static inline FILE *open_as_stored(const char *path)
{
    enum { FORCE_SYNC = 0x2000 };
    struct statx ignored;
    syscall(SYS_statx, AT_FDCWD, path, FORCE_SYNC, STATX_BASIC_STATS, &ignored);
    return fopen(path, "rb");
}

#endif
