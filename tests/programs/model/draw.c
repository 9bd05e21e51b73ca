/* Draws and noise from the SplitMix64 generator, which gives the same numbers with any libc. */
#include "draw.h"

#include <string.h>

uint64_t draw_state;

static uint64_t next(uint64_t *state)
{
    uint64_t mixed = *state += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
    return mixed ^ mixed >> 31;
}

int64_t draw(int64_t low, int64_t high)
{
    return low + (int64_t) (next(&draw_state) % (uint64_t) (high - low + 1));
}

int64_t draw_scaled(int64_t high)
{
    int bits = 0;
    while (high >> bits > 1)
        bits++;
    int64_t low = (int64_t) 1 << draw(0, bits);
    /* Powers of two land on the edges of blocks and stripes. */
    return chance(15) ? low : draw(low, least(high, 2 * low - 1));
}

bool chance(int percent)
{
    return draw(0, 99) < percent;
}

void fill_noise(uint8_t *bytes, int64_t length, uint64_t seed)
{
    for (; length >= 8; bytes += 8, length -= 8) {
        uint64_t word = next(&seed);
        memcpy(bytes, &word, 8);
    }
    for (; length > 0; bytes++, length--)
        *bytes = (uint8_t) next(&seed);
}
