/* Draws datatypes of each kind. Lengths and gaps are whole elements, as MPI asks of a filetype. */
#include "layout.h"

#include <stdlib.h>

#include "draw.h"
#include "run.h"

enum { MOST_BLOCKS = 24 };

/* Notes that the type selects `length` elements from element `start`. */
static void add(Layout *layout, Element element, int64_t start, int64_t length)
{
    Block block = {start * element.size, length * element.size};
    if (length == 0)
        return;
    layout->size += block.length;
    layout->end = most(layout->end, block.start + block.length);
    if (layout->block_count > 0) {
        Block *last = &layout->blocks[layout->block_count - 1];
        if (last->start + last->length == block.start) {
            last->length += block.length;
            return;
        }
    }
    layout->blocks = reallocate(layout->blocks, (layout->block_count + 1) * sizeof block);
    layout->blocks[layout->block_count++] = block;
}

static void resize(Layout *layout, Element element, int64_t extent)
{
    MPI_Datatype inner = layout->type;
    MPI_Type_create_resized(inner, 0, extent * element.size, &layout->type);
    MPI_Type_free(&inner);
}

static Layout commit(Layout layout)
{
    MPI_Aint lower, extent;
    MPI_Type_commit(&layout.type);
    MPI_Type_get_extent(layout.type, &lower, &extent);
    layout.extent = extent;
    layout.derived = true;
    layout.density = layout.size == layout.extent ? GAPLESS : GAPPED;
    return layout;
}

Layout layout_of_element(Element element)
{
    Layout layout = {.name = "etype", .type = element.type, .extent = element.size};
    add(&layout, element, 0, 1);
    return layout;
}

static Layout contiguous(Element element, int length)
{
    Layout layout = {.name = "contiguous"};
    MPI_Type_contiguous(length, element.type, &layout.type);
    add(&layout, element, 0, length);
    layout = commit(layout);
    layout.density = CONTIGUOUS;
    return layout;
}

static Layout vector(Element element, int grain)
{
    Layout layout = {.name = "vector"};
    int count = draw(1, MOST_BLOCKS), length = draw(1, grain), stride = length + draw(0, grain);
    MPI_Type_vector(count, length, stride, element.type, &layout.type);
    for (int i = 0; i < count; i++)
        add(&layout, element, (int64_t) i * stride, length);
    return commit(layout);
}

/* `length` elements at `start`, again every `period`. */
static Layout resized(Element element, int start, int length, int period)
{
    Layout layout = {.name = "resized"};
    MPI_Type_create_indexed_block(1, length, &start, element.type, &layout.type);
    add(&layout, element, start, length);
    resize(&layout, element, period);
    return commit(layout);
}

static Layout subarray(Element element, const int sizes[3], const int parts[3], const int starts[3])
{
    Layout layout = {.name = "subarray"};
    MPI_Type_create_subarray(3, sizes, parts, starts, MPI_ORDER_C, element.type, &layout.type);
    for (int64_t plane = starts[0]; plane < starts[0] + parts[0]; plane++)
        for (int64_t row = starts[1]; row < starts[1] + parts[1]; row++)
            add(&layout, element, (plane * sizes[1] + row) * sizes[2] + starts[2], parts[2]);
    return commit(layout);
}

static Layout any_subarray(Element element, int grain)
{
    int sizes[3], parts[3], starts[3];
    for (int axis = 0; axis < 3; axis++) {
        sizes[axis] = draw(1, axis == 2 ? 2 * grain : 6);
        parts[axis] = draw((sizes[axis] + 1) / 2, sizes[axis]);
        starts[axis] = draw(0, sizes[axis] - parts[axis]);
    }
    return subarray(element, sizes, parts, starts);
}

typedef struct {
    int count;
    int lengths[MOST_BLOCKS];
    MPI_Aint starts[MOST_BLOCKS]; /* in bytes */
    int64_t span;                 /* in elements */
} Scatter;

/* Irregular blocks in rising order, of which about `empty_percent` have no length. */
static Scatter scatter(Element element, int grain, int empty_percent)
{
    Scatter blocks = {.count = draw(1, MOST_BLOCKS)};
    int never_empty = draw(0, blocks.count - 1);
    for (int i = 0; i < blocks.count; i++) {
        blocks.span += chance(25) ? 0 : draw(1, grain);
        blocks.starts[i] = blocks.span * element.size;
        blocks.lengths[i] = i != never_empty && chance(empty_percent) ? 0 : draw(1, grain);
        blocks.span += blocks.lengths[i];
    }
    return blocks;
}

static void shuffle(Scatter *blocks)
{
    for (int i = blocks->count - 1; i > 0; i--) {
        int other = draw(0, i), length = blocks->lengths[i];
        MPI_Aint start = blocks->starts[i];
        blocks->lengths[i] = blocks->lengths[other];
        blocks->starts[i] = blocks->starts[other];
        blocks->lengths[other] = length;
        blocks->starts[other] = start;
    }
}

static Layout hindexed(Element element, const Scatter *blocks, const char *name)
{
    Layout layout = {.name = name};
    MPI_Type_create_hindexed(blocks->count, blocks->lengths, blocks->starts, element.type,
                             &layout.type);
    for (int i = 0; i < blocks->count; i++)
        add(&layout, element, blocks->starts[i] / element.size, blocks->lengths[i]);
    return layout;
}

/* Each member is a run of elements, or a vector that takes every other one of that run. */
static Layout structure(Element element, int grain)
{
    Layout layout = {.name = "struct"};
    Scatter blocks = scatter(element, grain, 0);
    MPI_Datatype members[MOST_BLOCKS];
    for (int i = 0; i < blocks.count; i++) {
        int64_t start = blocks.starts[i] / element.size;
        int third = blocks.lengths[i] / 3;
        members[i] = element.type;
        if (third == 0 || chance(50)) {
            add(&layout, element, start, blocks.lengths[i]);
            continue;
        }
        MPI_Type_vector(2, third, 2 * third, element.type, &members[i]);
        blocks.lengths[i] = 1;
        add(&layout, element, start, third);
        add(&layout, element, start + 2 * third, third);
    }
    MPI_Type_create_struct(blocks.count, blocks.lengths, blocks.starts, members, &layout.type);
    for (int i = 0; i < blocks.count; i++)
        if (members[i] != element.type)
            MPI_Type_free(&members[i]);
    return commit(layout);
}

Layout layout_draw(Element element, bool for_memory)
{
    int grain = draw_scaled((for_memory ? 8192 : 131072) / element.size);
    switch (draw(0, 6)) {
    case 0:
        return contiguous(element, grain);
    case 1:
        return vector(element, grain);
    case 2:
        return any_subarray(element, grain);
    case 3:
        return structure(element, grain);
    case 4: {
        int start = draw(0, grain), length = draw((grain + 1) / 2, grain);
        return resized(element, start, length, start + length + draw(0, grain));
    }
    case 5: {
        Scatter blocks = scatter(element, grain, 0);
        if (for_memory && chance(50))
            shuffle(&blocks);
        return commit(hindexed(element, &blocks, "hindexed"));
    }
    default: {
        Scatter blocks = scatter(element, grain, 40);
        Layout layout = hindexed(element, &blocks, "hindexed with empty blocks");
        /* Settles whether an empty block at either end counts towards the extent. */
        resize(&layout, element, blocks.span);
        return commit(layout);
    }
    }
}

void layout_draw_interleaved(Element element, Layout *layouts, int count)
{
    int grain = chance(40) ? draw(1, 8) : draw_scaled(131072 / element.size);
    int period = count * grain + (chance(30) ? draw(1, grain) : 0);
    int first = draw(0, count - 1), planes = draw(1, 4), rows = draw(1, 6);
    bool as_subarray = chance(50);
    for (int i = 0; i < count; i++) {
        int start = (first + i) % count * grain;
        layouts[i] = as_subarray ? subarray(element, (int[]) {planes, rows, period},
                                            (int[]) {planes, rows, grain}, (int[]) {0, 0, start})
                                 : resized(element, start, grain, period);
    }
}

void layout_free(Layout *layout)
{
    if (layout->derived)
        MPI_Type_free(&layout->type);
    free(layout->blocks);
    *layout = (Layout) {0};
}
