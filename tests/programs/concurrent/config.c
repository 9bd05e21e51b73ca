#include "config.h"

#include <assert.h>
#include <inttypes.h>

#include "../model/draw.h"

#define ONE_OF(...) DRAW_FROM(((const char *[]) {__VA_ARGS__}))

static void hint(Config *config, const char *key, const char *value)
{
    assert(config->hint_count < MOST_HINTS);
    config->hints[config->hint_count++] = (Hint) {key, value};
}

static void draw_home(Config *config)
{
    /* Otherwise the driver measures the home, and may change its ways in the middle of the run. */
    if (chance(80)) {
        hint(config, "slacache_hdd_startup", "2ms");
        hint(config, "slacache_hdd_bandwidth", "50M");
        hint(config, "slacache_hdd_servers", ONE_OF("1", "8"));
        hint(config, "slacache_hdd_stripe", "64K");
        if (chance(70))
            hint(config, "slacache_page_cache", "off");
    }
}

static void draw_memory(Config *config)
{
    if (chance(70)) {
        hint(config, "slacache_memory", ONE_OF("0", "64K", "128K", "256K", "1M"));
        /* The stage also gets half of this, so the default would hold the whole file. */
        hint(config, "cb_buffer_size", "524288");
    }
    if (chance(15))
        hint(config, "slacache_block_size", "4K");
    if (chance(30))
        hint(config, "slacache_policy", ONE_OF("lru", "lfu", "fifo"));
}

static void draw_flash(Config *config)
{
    int64_t percentile = draw(0, 99);
    config->placed = percentile < 15;
    if (config->placed) {
        if (chance(50))
            hint(config, "slacache_hdd_dirs", "none");
        return;
    }
    hint(config, "slacache_layout", "none");
    if (percentile < 50) {
        hint(config, "slacache_ssd_dirs", "none");
        config->defers = chance(30);
        if (config->defers)
            hint(config, "slacache_drain", "background");
        return;
    }
    hint(config, "slacache_admit", ONE_OF("all", "selective"));
    hint(config, "slacache_ssd_capacity", ONE_OF("512K", "1M", "2M", "64M"));
    config->defers = chance(60);
    if (config->defers)
        hint(config, "slacache_drain", ONE_OF("lazy", "background"));
    if (chance(20)) {
        hint(config, "slacache_lift", "always");
        hint(config, "slacache_segment_head", "8K");
        hint(config, "slacache_segment_body", "32K");
    }
}

Config config_draw(uint64_t seed)
{
    Config config = {.seed = seed};
    draw_state = seed;
    config.size_limit = chance(30) ? draw(40 << 10, 400 << 10) : draw(1 << 20, 3 << 20);
    config.private_opens = chance(60);
    config.sync_visibility = chance(15);
    if (config.sync_visibility)
        hint(&config, "slacache_visibility", "sync");
    if (chance(25))
        hint(&config, "cb_nodes", ONE_OF("1", "2"));
    if (chance(30))
        hint(&config, "romio_cb_write", "enable");
    if (chance(30))
        hint(&config, "romio_cb_read", "enable");
    draw_home(&config);
    draw_memory(&config);
    draw_flash(&config);
    if (chance(10))
        hint(&config, "slacache_service", "off");
    return config;
}

void config_print(const Config *config, FILE *stream)
{
    fprintf(stream, "seed %" PRIu64 ": up to %" PRId64 " bytes, %s%s;", config->seed,
            config->size_limit, config->private_opens ? "several opens" : "one open",
            config->placed ? ", placed" : "");
    for (int i = 0; i < config->hint_count; i++)
        fprintf(stream, " %s=%s", config->hints[i].key, config->hints[i].value);
    fputc('\n', stream);
    fflush(stream);
}
