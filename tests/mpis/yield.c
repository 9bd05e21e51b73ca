/* Makes a rank of an MPICH over UCX give its core away while it waits. That MPICH spins, so with
 * more ranks than cores each message would cost a time slice. */
#define _GNU_SOURCE

#include <dlfcn.h>
#include <sched.h>
#include <stddef.h>

unsigned ucp_worker_progress(void *worker)
{
    static unsigned (*next)(void *);
    if (next == NULL)
        *(void **) &next = dlsym(RTLD_NEXT, "ucp_worker_progress");
    unsigned events = next(worker);
    if (events == 0)
        sched_yield();
    return events;
}
