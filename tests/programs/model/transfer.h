/* The steps that read and write. All ranks take each step together. */
#ifndef TRANSFER_H
#define TRANSFER_H

void step_read(void);
void step_write(void);

/* The same few reads several times over, which is what fills a cache and hits in it. */
void step_repeated_reads(void);

/* In atomic mode, all ranks write the same bytes at once, and one must win them all. */
void step_atomic_race(void);

#endif
