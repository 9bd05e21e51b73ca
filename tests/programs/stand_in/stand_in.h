/* A library to preload, under which one directory looks like Lustre, GPFS or BeeGFS. It ends a
 * process that makes a call which the real client would misread. Include this first.
 *
 *   STAND_IN_TYPE     lustre, gpfs or beegfs
 *   STAND_IN_HOME     the directory
 *   STAND_IN_STATE    another, for the files' layouts and for `log`, a line for each event
 *   STAND_IN_BLOCK    st_blksize, if it is to differ
 *   STAND_IN_LAYOUT   what new files get: START:STRIPE:SERVERS in KiB for each component,
 *                     with commas between them
 *   STAND_IN_CLIENT   `old` is Lustre before 2.10. It and `no_xattr` have no attribute lustre.lov
 *   STAND_IN_REFUSE   if set, Lustre refuses to set a layout, and BeeGFS to tell one */
#ifndef STAND_IN_H
#define STAND_IN_H

#define _GNU_SOURCE

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define REQUIRE(condition) ((condition) ? (void) 0 : reject(#condition))
#define FIELD(type, name, offset, size)                                                            \
    _Static_assert(offsetof(struct type, name) == (offset) &&                                      \
                       sizeof(((struct type *) 0)->name) == (size),                                \
                   #name)
#define EQUAL(expression, value) _Static_assert((expression) == (value), #expression)

_Noreturn void reject(const char *condition);
__attribute__((format(printf, 1, 2))) void record(const char *format, ...);
/* Empty if the variable is not set. */
const char *variable(const char *name);
/* Sets errno, and returns -1. */
int failure(int error);

extern const long lustre_magic;
void lustre_opened(int fd, int flags);
bool lustre_has_layout(int fd);
int lustre_ioctl(int fd, unsigned long request, void *argument);
ssize_t lustre_attribute(int fd, void *value, size_t room);

int beegfs_ioctl(unsigned long request, void *argument);

#endif
