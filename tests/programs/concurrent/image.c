#include "image.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>

static const Script *script;
/* 0 for a byte that nobody has written. */
static uint16_t *versions;
static_assert(MOST_STEPS <= UINT16_MAX, "a version is a step's index");

/* A written byte is never zero, so a lost write cannot pass for a hole. */
static uint8_t byte_of(int version, int64_t offset, bool provisional)
{
    uint32_t mixed = ((uint32_t) offset + 0x9e3779b9u * version) * 0x85ebca6bu;
    mixed = (mixed ^ mixed >> 15) * 0xc2b2ae35u;
    return version ? 1 + ((mixed >> 16) + provisional) % 255 : 0;
}

void image_reset(const Script *new_script)
{
    script = new_script;
    free(versions);
    versions = calloc(script->config.size_limit, sizeof *versions);
    assert(versions != NULL);
}

void image_apply(int index)
{
    Request rest = script->steps[index].request;
    for (Extent extent; next_extent(&rest, &extent);)
        for (int64_t at = extent.start; at < extent.end; at++)
            versions[at] = index;
}

void image_fill(uint8_t *data, int index, bool provisional)
{
    Request rest = script->steps[index].request;
    for (Extent extent; next_extent(&rest, &extent);)
        for (int64_t at = extent.start; at < extent.end; at++)
            *data++ = byte_of(index, at, provisional);
}

static void explain(int64_t offset, uint8_t found, int before)
{
    fprintf(stderr, "first wrong byte at offset %" PRId64 ": found 0x%02x, expected 0x%02x\n", offset,
            found, byte_of(versions[offset], offset, false));
    if (versions[offset] == 0)
        fprintf(stderr, "  nobody has written it\n");
    for (int index = 1; index < before; index++) {
        const Step *step = &script->steps[index];
        if (step->action != WRITE || !covers(step->request, offset))
            continue;
        uint8_t final = byte_of(index, offset, false), provisional = byte_of(index, offset, true);
        bool is_found = found == final || (step->rewrites && found == provisional);
        const char *label = index == versions[offset] ? "expected" : is_found ? "found" : "";
        fprintf(stderr, "  %-8s 0x%02x", label, final);
        if (step->rewrites)
            fprintf(stderr, " after 0x%02x", provisional);
        fprintf(stderr, " by ");
        script_print_step(script, index, stderr);
    }
}

bool image_matches(const uint8_t *data, Request request, int index)
{
    for (Extent extent; next_extent(&request, &extent);)
        for (int64_t at = extent.start; at < extent.end; at++, data++)
            if (*data != byte_of(versions[at], at, false)) {
                explain(at, *data, index);
                return false;
            }
    return true;
}
