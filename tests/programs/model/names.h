/* What one rank may do to the file between a close and the next open. */
#ifndef NAMES_H
#define NAMES_H

/* Closes the file, has a drawn rank rename it, delete it or read it alone, and opens it again. */
void step_while_closed(void);

#endif
