/* What a seed chooses before its first call: the driver's settings, and the kinds of calls. */
#ifndef CONFIG_H
#define CONFIG_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

enum { MOST_HINTS = 24 };

typedef struct {
    const char *key, *value;
} Hint;

typedef struct {
    uint64_t seed;
    /* The file grows to at most this size. */
    int64_t size_limit;
    /* Whether ranks also open the file alone, beside the open by all. */
    bool private_opens;
    bool sync_visibility, placed;
    /* Whether a close may leave the home file incomplete: drain is lazy or background. */
    bool defers;
    Hint hints[MOST_HINTS];
    int hint_count;
} Config;

/* Starts the seed's random sequence. `ssd_dirs`, `hdd_dirs` and `layout` must be in the environment:
 * a configuration turns off those that it does not use. */
Config config_draw(uint64_t seed);

void config_print(const Config *config, FILE *stream);

#endif
