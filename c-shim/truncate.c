/* Stands in for the C library's truncate(), with which PnetCDF empties a file that it creates again.
 * Data that is still on its way there would otherwise arrive afterwards. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <unistd.h>

typedef int Truncate(const char *name, off64_t size);

int slacache_truncate(const char *name, int64_t size, Truncate *next);

int truncate64(const char *name, off64_t size)
{
    Truncate *next;
    *(void **) &next = dlsym(RTLD_NEXT, "truncate64");
    return slacache_truncate(name, size, next);
}

int truncate(const char *name, off_t size)
{
    return truncate64(name, size);
}
