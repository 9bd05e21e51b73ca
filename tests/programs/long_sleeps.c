/* Preloaded, it reports each sleep that is asked to last half a second or more. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <time.h>

static void note(const struct timespec *span)
{
    if (span->tv_sec > 0 || span->tv_nsec >= 500000000)
        fprintf(stderr, "long sleep of %ld.%09ld s\n", (long) span->tv_sec, span->tv_nsec);
}

int nanosleep(const struct timespec *span, struct timespec *left)
{
    __typeof__(nanosleep) *next = dlsym(RTLD_NEXT, "nanosleep");
    note(span);
    return next(span, left);
}

int clock_nanosleep(clockid_t clock, int flags, const struct timespec *span, struct timespec *left)
{
    __typeof__(clock_nanosleep) *next = dlsym(RTLD_NEXT, "clock_nanosleep");
    if (!(flags & TIMER_ABSTIME))
        note(span);
    return next(clock, flags, span, left);
}
