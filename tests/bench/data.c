/* The file's contents: each byte is a function of a seed and its offset.
 *
 * Bytes from another offset or another seed differ because of the hash. Every byte is odd, so
 * even a single one that was zeroed or never delivered shows. */
#include "bench.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum { WORD = sizeof(uint64_t) };

uint64_t data_mix(uint64_t value)
{
    const uint64_t golden_ratio = UINT64_C(0x9E3779B97F4A7C15);
    value = (value + 1) * golden_ratio;
    value = (value ^ value >> 32) * golden_ratio;
    return value ^ value >> 29;
}

uint64_t data_earlier_seed(uint64_t seed)
{
    return ~seed;
}

static uint64_t word_at(uint64_t key, int64_t offset)
{
    return data_mix(key + (uint64_t)offset / WORD) | UINT64_C(0x0101010101010101);
}

void data_fill(unsigned char *bytes, uint64_t seed, int64_t offset, int64_t length)
{
    uint64_t key = data_mix(seed);
    for (int64_t end = offset + length; offset < end;) {
        uint64_t word = word_at(key, offset);
        if (offset % WORD == 0 && end - offset >= WORD) {
            memcpy(bytes, &word, WORD);
            bytes += WORD;
            offset += WORD;
        } else {
            *bytes++ = ((unsigned char *)&word)[offset++ % WORD];
        }
    }
}

bool data_matches(const unsigned char *bytes, uint64_t seed, int64_t offset, int64_t length)
{
    enum { STEP = 16384 };
    unsigned char expected[STEP];
    for (int64_t done = 0; done < length; done += STEP) {
        int64_t step = length - done < STEP ? length - done : STEP;
        data_fill(expected, seed, offset + done, step);
        if (memcmp(expected, bytes + done, (size_t)step) == 0)
            continue;
        int at = 0;
        while (expected[at] == bytes[done + at])
            at++;
        fprintf(stderr,
                "slacache-bench: rank %d: byte %" PRId64 " of the file is 0x%02x, not 0x%02x\n",
                rank, offset + done + at, bytes[done + at], expected[at]);
        return false;
    }
    return true;
}
