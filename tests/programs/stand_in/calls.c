/* The C library's calls that the stand-in takes over. */
#include "stand_in.h"

#include <dlfcn.h>
#include <limits.h>
#include <stdarg.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <sys/xattr.h>

#define NEXT(name) ((__typeof__(&name)) dlsym(RTLD_NEXT, #name))

void reject(const char *condition)
{
    fprintf(stderr, "the stand-in requires %s\n", condition);
    _Exit(EXIT_FAILURE);
}

const char *variable(const char *name)
{
    const char *value = getenv(name);
    return value != NULL ? value : "";
}

int failure(int error)
{
    errno = error;
    return -1;
}

void record(const char *format, ...)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/log", variable("STAND_IN_STATE"));
    /* The line is written in one call, at the close. */
    FILE *log = fopen(path, "ae");
    REQUIRE(log != NULL);
    va_list arguments;
    va_start(arguments, format);
    vfprintf(log, format, arguments);
    va_end(arguments);
    REQUIRE(fclose(log) == 0);
}

static bool is_type(const char *type)
{
    return strcmp(variable("STAND_IN_TYPE"), type) == 0;
}

/* The driver's own files there start with a dot, and are left alone. */
static bool is_home(const char *path)
{
    const char *home = variable("STAND_IN_HOME");
    char real[PATH_MAX];
    int saved = errno;
    bool found = realpath(path, real) != NULL;
    errno = saved;
    return found && strncmp(real, home, strlen(home)) == 0 && strrchr(real, '/')[1] != '.';
}

static bool is_at_home(int fd)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    return is_home(path);
}

static long magic(void)
{
    return is_type("lustre") ? lustre_magic : is_type("gpfs") ? 0x47504653 : 0x19830326;
}

int statfs(const char *path, struct statfs *answer)
{
    int outcome = NEXT(statfs)(path, answer);
    if (outcome == 0 && is_home(path))
        answer->f_type = magic();
    return outcome;
}

int fstatfs(int fd, struct statfs *answer)
{
    int outcome = NEXT(fstatfs)(fd, answer);
    if (outcome == 0 && is_at_home(fd))
        answer->f_type = magic();
    return outcome;
}

int statx(int fd, const char *path, int flags, unsigned mask, struct statx *answer)
{
    int outcome = NEXT(statx)(fd, path, flags, mask, answer);
    long block = atol(variable("STAND_IN_BLOCK"));
    if (outcome == 0 && block > 0 && (*path == '\0' ? is_at_home(fd) : is_home(path)))
        answer->stx_blksize = block;
    return outcome;
}

int open(const char *path, int flags, ...)
{
    va_list arguments;
    va_start(arguments, flags);
    bool creates = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE;
    int fd = NEXT(open)(path, flags, creates ? va_arg(arguments, mode_t) : 0);
    va_end(arguments);
    if (fd >= 0 && is_type("lustre") && is_at_home(fd))
        lustre_opened(fd, flags);
    return fd;
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (_IOC_TYPE(request) != 'f' || !is_at_home(fd))
        return NEXT(ioctl)(fd, request, argument);
    REQUIRE(!is_type("gpfs"));
    if (is_type("lustre"))
        return lustre_ioctl(fd, request, argument);
    return beegfs_ioctl(request, argument);
}

ssize_t fgetxattr(int fd, const char *name, void *value, size_t room)
{
    if (is_type("lustre") && strcmp(name, "lustre.lov") == 0 && is_at_home(fd))
        return lustre_attribute(fd, value, room);
    return NEXT(fgetxattr)(fd, name, value, room);
}

ssize_t pwritev(int fd, const struct iovec *buffers, int count, off_t offset)
{
    if (!is_at_home(fd))
        return NEXT(pwritev)(fd, buffers, count, offset);
    if (is_type("lustre") && !lustre_has_layout(fd))
        return failure(EBADF);
    ssize_t written = NEXT(pwritev)(fd, buffers, count, offset);
    char host[HOST_NAME_MAX + 1];
    if (written > 0 && gethostname(host, sizeof host) == 0)
        record("write %s %lld %zd\n", host, (long long) offset, written);
    return written;
}

ssize_t pwrite(int fd, const void *bytes, size_t length, off_t offset)
{
    return pwritev(fd, &(struct iovec) {(void *) bytes, length}, 1, offset);
}
