/* Makes a rank that waits inside MPI sleep. MPICH's socket channel waits by calling poll() with no
 * timeout in a loop. With more ranks than cores, each message would then cost a time slice, and the
 * ranks that have work would seldom run at the same moment. */
#define _GNU_SOURCE

#include <poll.h>
#include <stddef.h>

/* A message ends the sleep at once, so this only paces a rank that also waits for something else. */
enum { SLEEP_NANOSECONDS = 50000 };

int poll(struct pollfd *descriptors, nfds_t count, int milliseconds)
{
    struct timespec timeout = {milliseconds / 1000, milliseconds % 1000 * 1000000L};
    if (milliseconds == 0)
        timeout.tv_nsec = SLEEP_NANOSECONDS;
    return ppoll(descriptors, count, milliseconds < 0 ? NULL : &timeout, NULL);
}
