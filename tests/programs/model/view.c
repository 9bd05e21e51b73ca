/* Sets views, moves the file pointers, and checks what MPI reports of both. */
#include <inttypes.h>

#include "draw.h"
#include "file.h"
#include "image.h"

static Element draw_etype(void)
{
    static MPI_Datatype triple = MPI_DATATYPE_NULL;
    if (triple == MPI_DATATYPE_NULL) {
        MPI_Type_contiguous(3, MPI_INT32_T, &triple);
        MPI_Type_commit(&triple);
    }
    Element etypes[] = {
        {MPI_BYTE, 1}, {MPI_BYTE, 1}, {MPI_INT16_T, 2}, {MPI_INT32_T, 4}, {MPI_INT64_T, 8},
        {triple, 12},
    };
    return DRAW_FROM(etypes);
}

static View draw_view(void)
{
    View view = {.displacement = chance(30) ? 0 : draw_scaled(IMAGE_LIMIT / 8)};
    view.filetype = chance(30) ? layout_of_element(file.etype) : layout_draw(file.etype, false);
    return view;
}

void step_set_view(void)
{
    static const Arrangement arrangements[] = {IDENTICAL, IDENTICAL, INTERLEAVED, INTERLEAVED,
                                               UNRELATED};
    Layout interleaved[MOST_RANKS];
    file.etype = draw_etype();
    file.arrangement = DRAW_FROM(arrangements);
    file.shared_pointer = 0;
    if (file.arrangement == INTERLEAVED)
        layout_draw_interleaved(file.etype, interleaved, run.ranks);

    uint64_t first_draw = draw_state;
    for (int rank = 0; rank < run.ranks; rank++) {
        View *view = &file.views[rank];
        if (file.arrangement != UNRELATED)
            draw_state = first_draw;
        layout_free(&view->filetype);
        *view = draw_view();
        if (file.arrangement == INTERLEAVED) {
            layout_free(&view->filetype);
            view->filetype = interleaved[rank];
        }
    }

    const View *view = &file.views[run.rank];
    const Layout *filetype = &view->filetype;
    doing("MPI_File_set_view at %" PRId64 ", etype of %d bytes, %s of %" PRId64
          " bytes in %d blocks, extent %" PRId64,
          view->displacement, file.etype.size, filetype->name, filetype->size,
          filetype->block_count, filetype->extent);
    MUST(MPI_File_set_view(file.handle, view->displacement, file.etype.type, filetype->type,
                           "native", MPI_INFO_NULL));
}

int64_t view_offset_at(const View *view, int64_t position)
{
    int64_t data = layout_data_before(&view->filetype, position - view->displacement);
    return (data + file.etype.size - 1) / file.etype.size;
}

typedef struct {
    int whence;
    const char *name;
    int64_t offset;
} Origin;

static Origin draw_origin(const View *view, int64_t pointer)
{
    Origin origins[] = {
        {MPI_SEEK_SET, "SET", 0},
        {MPI_SEEK_CUR, "CUR", pointer},
        {MPI_SEEK_END, "END", view_offset_at(view, image_size())},
    };
    /* Stock ROMIO puts the end at a negative offset when the view starts after it. */
    return origins[draw(0, !run.stock || image_size() > view->displacement ? 2 : 1)];
}

void file_seek(int rank, int64_t target)
{
    View *view = &file.views[rank];
    Origin origin = draw_origin(view, view->pointer);
    MPI_Offset found;
    view->pointer = target;
    if (rank != run.rank)
        return;
    doing("MPI_File_seek to %" PRId64 " from MPI_SEEK_%s", target, origin.name);
    MUST(MPI_File_seek(file.handle, target - origin.offset, origin.whence));
    MUST(MPI_File_get_position(file.handle, &found));
    expect_equal("the position", found, target);
}

void file_seek_shared(int64_t target)
{
    Origin origin = draw_origin(&file.views[0], file.shared_pointer);
    MPI_Offset found;
    file.shared_pointer = target;
    doing("MPI_File_seek_shared to %" PRId64 " from MPI_SEEK_%s", target, origin.name);
    MUST(MPI_File_seek_shared(file.handle, target - origin.offset, origin.whence));
    MUST(MPI_File_get_position_shared(file.handle, &found));
    expect_equal("the shared position", found, target);
}

void step_query(void)
{
    const View *view = &file.views[run.rank];
    MPI_Offset found;
    doing("queries of size and position");
    MUST(MPI_File_get_size(file.handle, &found));
    expect_equal("the size", found, image_size());
    MUST(MPI_File_get_position(file.handle, &found));
    expect_equal("the position", found, view->pointer);

    Walk next = walk_start(&view->filetype, view->displacement, view->pointer * file.etype.size, 1);
    walk_next(&next);
    MUST(MPI_File_get_byte_offset(file.handle, view->pointer, &found));
    expect_equal("the pointer's byte offset", found, next.at);
    if (file.arrangement == IDENTICAL) {
        MUST(MPI_File_get_position_shared(file.handle, &found));
        expect_equal("the shared position", found, file.shared_pointer);
    }
}
