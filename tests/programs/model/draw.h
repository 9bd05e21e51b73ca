/* The random sequence. Every rank makes the same draws in the same order, so each knows what all
 * the others do without a message. A draw must therefore never depend on the caller's rank. */
#ifndef DRAW_H
#define DRAW_H

#include <stdbool.h>
#include <stdint.h>

#define COUNT_OF(array) ((int) (sizeof(array) / sizeof *(array)))
#define DRAW_FROM(array) ((array)[draw(0, COUNT_OF(array) - 1)])

/* Where the sequence stands. Putting an earlier value back repeats the draws since. */
extern uint64_t draw_state;

/* Any of `low` to `high`, both included. */
int64_t draw(int64_t low, int64_t high);

/* From 1 to `high`, with each order of magnitude about as likely as any other. */
int64_t draw_scaled(int64_t high);

bool chance(int percent);

/* Fills `bytes` with noise that depends on `seed` alone. Makes no draw. */
void fill_noise(uint8_t *bytes, int64_t length, uint64_t seed);

static inline int64_t least(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline int64_t most(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

#endif
