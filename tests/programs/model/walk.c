/* Converts between places in a tiled layout and amounts of its data. */
#include "draw.h"
#include "layout.h"

int64_t layout_data_before(const Layout *layout, int64_t position)
{
    int64_t tiles = most(0, position - layout->blocks[0].start) / layout->extent;
    int64_t data = tiles * layout->size, in_tile = position - tiles * layout->extent;
    for (int i = 0; i < layout->block_count; i++)
        data += least(layout->blocks[i].length, most(0, in_tile - layout->blocks[i].start));
    return data;
}

Walk walk_start(const Layout *layout, int64_t origin, int64_t skip, int64_t length)
{
    Walk walk = {
        .layout = layout,
        .tile_start = origin + skip / layout->size * layout->extent,
        .into_block = skip % layout->size,
        .total = length,
    };
    while (walk.into_block >= layout->blocks[walk.block].length)
        walk.into_block -= layout->blocks[walk.block++].length;
    return walk;
}

bool walk_next(Walk *walk)
{
    const Layout *layout = walk->layout;
    Block block = layout->blocks[walk->block];
    walk->done += walk->length;
    walk->length = walk->total - walk->done;
    if (walk->length == 0)
        return false;
    walk->at = walk->tile_start + block.start + walk->into_block;
    /* A block that fills its tile runs on into the next, so one piece covers the rest. */
    if (block.length < layout->extent)
        walk->length = least(walk->length, block.length - walk->into_block);
    walk->into_block = 0;
    if (++walk->block == layout->block_count) {
        walk->block = 0;
        walk->tile_start += layout->extent;
    }
    return true;
}
