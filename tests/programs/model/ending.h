/* What a call reports when it reaches past the end of the file. The driver reports only what
 * the file has, as MPI says. ROMIO's own drivers often report the whole request. */
#ifndef ENDING_H
#define ENDING_H

#include "plan.h"

/* SHORT covers only the bytes within the file, FULL the whole request. */
typedef enum { SHORT, FULL, SHORT_OR_FULL } Reach;

typedef struct {
    int64_t within; /* bytes of the request that lie within the file */
    Reach count;    /* what the status reports */
    Reach buffer;   /* what the call may fill */
    Reach pointer;  /* how far the individual pointer moves */
} Ending;

Ending ending_of(const Plan *plan, int rank);

#endif
