/* Makes one rank's MPI calls of a script, and checks what they return. */
#ifndef PERFORM_H
#define PERFORM_H

#include "script.h"

/* Creates the file `name` and leaves it closed, with nothing undrained. Leaves the image at the end of
 * the script. Exits at the first wrong result. */
void perform(const Script *script, const char *name);

#endif
