/* Preloaded, it counts as Darshan does: only the reads and writes on descriptors that it saw the C
 * library open by the name in TRACED_FILE. Each process reports its sums when it ends. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define NEXT(name) ((__typeof__(name) *) dlsym(RTLD_NEXT, #name))

static atomic_bool traced[4096];
static atomic_long bytes_read, bytes_written;

static void mark(int descriptor, int is_traced)
{
    if (descriptor >= 0 && descriptor < 4096)
        traced[descriptor] = is_traced;
}

static ssize_t count(atomic_long *sum, int descriptor, ssize_t moved)
{
    if (moved > 0 && descriptor < 4096 && traced[descriptor])
        *sum += moved;
    return moved;
}

int open(const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    int descriptor = NEXT(open)(path, flags, va_arg(rest, int));
    va_end(rest);
    const char *wanted = getenv("TRACED_FILE");
    mark(descriptor, wanted && strcmp(path, wanted) == 0);
    return descriptor;
}

int close(int descriptor)
{
    mark(descriptor, 0);
    return NEXT(close)(descriptor);
}

ssize_t pread(int descriptor, void *data, size_t length, off_t offset)
{
    return count(&bytes_read, descriptor, NEXT(pread)(descriptor, data, length, offset));
}

ssize_t preadv(int descriptor, const struct iovec *parts, int number, off_t offset)
{
    return count(&bytes_read, descriptor, NEXT(preadv)(descriptor, parts, number, offset));
}

ssize_t pwrite(int descriptor, const void *data, size_t length, off_t offset)
{
    return count(&bytes_written, descriptor, NEXT(pwrite)(descriptor, data, length, offset));
}

ssize_t pwritev(int descriptor, const struct iovec *parts, int number, off_t offset)
{
    return count(&bytes_written, descriptor, NEXT(pwritev)(descriptor, parts, number, offset));
}

__attribute__((destructor)) static void report(void)
{
    if (bytes_read || bytes_written)
        printf("traced %ld %ld\n", bytes_read, bytes_written);
}
