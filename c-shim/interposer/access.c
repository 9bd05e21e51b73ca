/* MPI's reads and writes, each with its large-count form where the MPI has those. */
#include "file.h"

static struct shim_target target(struct file *file)
{
    return (struct shim_target){file, file->mode, &file->split_calls};
}

/* The parts in which the calls differ, each as parameters, as arguments and as the core takes it. */
#define EXPLICIT_PARAMETER MPI_Offset offset,
#define EXPLICIT_ARGUMENT offset,
#define EXPLICIT_OFFSET offset
#define INDIVIDUAL_PARAMETER
#define INDIVIDUAL_ARGUMENT
#define INDIVIDUAL_OFFSET 0
#define SHARED_PARAMETER
#define SHARED_ARGUMENT
#define SHARED_OFFSET 0

#define BLOCKING_PARAMETER , MPI_Status *result
#define BLOCKING_ARGUMENT , result
#define BLOCKING_RESULT result
#define NONBLOCKING_PARAMETER , MPI_Request *result
#define NONBLOCKING_ARGUMENT , result
#define NONBLOCKING_RESULT result
#define SPLIT_PARAMETER
#define SPLIT_ARGUMENT
#define SPLIT_RESULT NULL

#define ONE_FORM(name, Count, Buffer, writes, pointer, all, timing)                               \
    SERVE(name,                                                                                   \
          (MPI_File handle, pointer##_PARAMETER Buffer *buffer, Count count,                      \
           MPI_Datatype type timing##_PARAMETER),                                                 \
          (handle, pointer##_ARGUMENT buffer, count, type timing##_ARGUMENT),                     \
          shim_access(target(file),                                                               \
                      &((struct slacache_call){.buffer = (void *)buffer,                          \
                                               .count = count,                                    \
                                               .datatype = (shim_datatype)type,                   \
                                               .positioning = SHIM_##pointer,                     \
                                               .offset = pointer##_OFFSET,                        \
                                               .write = writes,                                   \
                                               .collective = all}),                               \
                      SHIM_##timing, timing##_RESULT))

#if MPI_VERSION >= 4
#define FORMS(name, ...) ONE_FORM(name, int, __VA_ARGS__) ONE_FORM(name##_c, MPI_Count, __VA_ARGS__)
#else
#define FORMS(name, ...) ONE_FORM(name, int, __VA_ARGS__)
#endif

#define READ_AND_WRITE(prefix, suffix, ...)                                                       \
    FORMS(prefix##read##suffix, void, false, __VA_ARGS__)                                         \
    FORMS(prefix##write##suffix, const void, true, __VA_ARGS__)

enum { ALONE, ALL };

READ_AND_WRITE(, , INDIVIDUAL, ALONE, BLOCKING)
READ_AND_WRITE(, _all, INDIVIDUAL, ALL, BLOCKING)
READ_AND_WRITE(, _at, EXPLICIT, ALONE, BLOCKING)
READ_AND_WRITE(, _at_all, EXPLICIT, ALL, BLOCKING)
READ_AND_WRITE(, _shared, SHARED, ALONE, BLOCKING)
READ_AND_WRITE(, _ordered, SHARED, ALL, BLOCKING)
READ_AND_WRITE(i, , INDIVIDUAL, ALONE, NONBLOCKING)
READ_AND_WRITE(i, _all, INDIVIDUAL, ALL, NONBLOCKING)
READ_AND_WRITE(i, _at, EXPLICIT, ALONE, NONBLOCKING)
READ_AND_WRITE(i, _at_all, EXPLICIT, ALL, NONBLOCKING)
READ_AND_WRITE(i, _shared, SHARED, ALONE, NONBLOCKING)
READ_AND_WRITE(, _all_begin, INDIVIDUAL, ALL, SPLIT)
READ_AND_WRITE(, _at_all_begin, EXPLICIT, ALL, SPLIT)
READ_AND_WRITE(, _ordered_begin, SHARED, ALL, SPLIT)

#define END(name, Buffer)                                                                         \
    SERVE(name, (MPI_File handle, Buffer *buffer, MPI_Status *status), (handle, buffer, status),  \
          shim_end_split(target(file), status))
#define ENDS(suffix) END(read##suffix, void) END(write##suffix, const void)

ENDS(_all_end)
ENDS(_at_all_end)
ENDS(_ordered_end)
