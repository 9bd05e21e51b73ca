/* Views and file pointers. */
#include <string.h>
#include <strings.h>

#include "file.h"

static const char *const representations[] = {"native", "internal", "external32"};

static bool is_external32(const char *representation)
{
    return strcmp(representation, "external32") == 0;
}

/* Null if it is none of the standard's. */
static const char *known_representation(const char *name)
{
    for (size_t i = 0; name != NULL && i < sizeof representations / sizeof *representations; i++)
        if (strcasecmp(name, representations[i]) == 0)
            return representations[i];
    return NULL;
}

static int check_view_types(struct file *file, MPI_Datatype etype, MPI_Datatype filetype)
{
    MPI_Count etype_size, filetype_size;
    if (etype == MPI_DATATYPE_NULL || filetype == MPI_DATATYPE_NULL)
        return front_end_error(MPI_ERR_ARG, "the etype or the filetype is MPI_DATATYPE_NULL");
    TRY(shim_check_type(file, etype));
    TRY(shim_check_type(file, filetype));
    PMPI_Type_size_x(etype, &etype_size);
    PMPI_Type_size_x(filetype, &filetype_size);
    if (etype_size != 0 && filetype_size % etype_size != 0)
        return front_end_error(MPI_ERR_ARG, "the filetype is not made of whole etypes");
    return MPI_SUCCESS;
}

/* Collective under MPI_MODE_SEQUENTIAL, where the view starts at the shared pointer. */
static int resolve_displacement(struct file *file, MPI_Offset *displacement)
{
    if (!(file->mode & MPI_MODE_SEQUENTIAL))
        return *displacement >= 0 ? MPI_SUCCESS
                                  : front_end_error(MPI_ERR_ARG, "the displacement is negative");
    int64_t offset = 0;
    int error = slacache_advance_shared(file, 0, &offset);
    PMPI_Barrier(file->comm);
    if (*displacement != MPI_DISPLACEMENT_CURRENT)
        return front_end_error(MPI_ERR_ARG, "MPI_MODE_SEQUENTIAL allows only the displacement "
                                            "MPI_DISPLACEMENT_CURRENT");
    *displacement = slacache_byte_offset(file, offset);
    return error;
}

static int change_view(struct file *file, MPI_Offset displacement, MPI_Datatype etype,
                       MPI_Datatype filetype, const char *name)
{
    const char *representation = known_representation(name);
    TRY(resolve_displacement(file, &displacement));
    TRY(check_view_types(file, etype, filetype));
    if (representation == NULL)
        return front_end_error(MPI_ERR_UNSUPPORTED_DATAREP,
                               "the data representation must be native, internal or external32");
    TRY(slacache_set_view(file, displacement, (shim_datatype)etype, (shim_datatype)filetype,
                          is_external32(representation)));
    file->displacement = displacement;
    file->representation = representation;
    shim_type_replace(&file->etype, etype);
    shim_type_replace(&file->filetype, filetype);
    return MPI_SUCCESS;
}

static int set_view(struct file *file, MPI_Offset displacement, MPI_Datatype etype,
                    MPI_Datatype filetype, const char *representation, MPI_Info info)
{
    /* The ranks meet before and after, so that none uses the shared pointer while it is rewound. */
    change_hints(file, info);
    int error = change_view(file, displacement, etype, filetype, representation);
    PMPI_Barrier(file->comm);
    return error;
}

/* The program frees the copy, unless the type is a predefined one. */
static MPI_Datatype copy_of(MPI_Datatype kept)
{
    MPI_Datatype copy = (MPI_Datatype)shim_type_hold((shim_datatype)kept);
    if (copy != kept)
        PMPI_Type_commit(&copy);
    return copy;
}

static int get_view(struct file *file, MPI_Offset *displacement, MPI_Datatype *etype,
                    MPI_Datatype *filetype, char *representation)
{
    if (representation == NULL)
        return front_end_error(MPI_ERR_ARG, "the buffer for the data representation is null");
    *displacement = file->displacement;
    *etype = copy_of(file->etype);
    *filetype = copy_of(file->filetype);
    strcpy(representation, file->representation);
    return MPI_SUCCESS;
}

static int extent_in_file(struct file *file, MPI_Datatype type, int64_t *extent)
{
    if (type == MPI_DATATYPE_NULL)
        return shim_check_type(file, type);
    if (is_external32(file->representation))
        return slacache_external32_extent(file, (shim_datatype)type, extent);
    MPI_Count lower_bound, found = 0;
    int error = PMPI_Type_get_extent_x(type, &lower_bound, &found);
    *extent = found;
    return error;
}

/* Turns the offset of a seek into one from the view's start. */
static int resolve_seek(struct file *file, bool shared, int whence, MPI_Offset *offset)
{
    int64_t origin = 0;
    if (whence == MPI_SEEK_END)
        TRY(slacache_end_offset(file, &origin));
    else if (whence == MPI_SEEK_CUR && shared)
        TRY(slacache_advance_shared(file, 0, &origin));
    else if (whence == MPI_SEEK_CUR)
        origin = slacache_position(file);
    else if (whence != MPI_SEEK_SET)
        return front_end_error(MPI_ERR_ARG, "whence is not MPI_SEEK_SET, _CUR or _END");
    if (__builtin_add_overflow(*offset, origin, offset) || *offset < 0)
        return front_end_error(MPI_ERR_ARG, "the seek leads to a negative offset");
    return MPI_SUCCESS;
}

static int seek(struct file *file, MPI_Offset offset, int whence)
{
    TRY(check_seekable(file));
    TRY(resolve_seek(file, false, whence, &offset));
    slacache_seek(file, offset);
    return MPI_SUCCESS;
}

static int seek_shared(struct file *file, MPI_Offset offset, int whence)
{
    TRY(check_seekable(file));
    TRY(check_same(file, offset, "the ranks pass different offsets"));
    TRY(check_same(file, whence, "the ranks pass different values of whence"));
    int error = MPI_SUCCESS;
    if (shim_rank((shim_comm)file->comm) == 0 &&
        (error = resolve_seek(file, true, whence, &offset)) == MPI_SUCCESS)
        error = slacache_seek_shared(file, offset);
    return share_outcome(file, error, "rank 0 cannot move the shared pointer there");
}

static int position(struct file *file, bool shared, int64_t *offset)
{
    TRY(check_seekable(file));
    if (shared)
        return slacache_advance_shared(file, 0, offset);
    *offset = slacache_position(file);
    return MPI_SUCCESS;
}

static int byte_offset(struct file *file, MPI_Offset offset, int64_t *in_bytes)
{
    if (offset < 0)
        return front_end_error(MPI_ERR_ARG, "the offset is negative");
    TRY(check_seekable(file));
    *in_bytes = slacache_byte_offset(file, offset);
    return MPI_SUCCESS;
}

SERVE(set_view,
      (MPI_File handle, MPI_Offset displacement, MPI_Datatype etype, MPI_Datatype filetype,
       const char *representation, MPI_Info info),
      (handle, displacement, etype, filetype, representation, info),
      set_view(file, displacement, etype, filetype, representation, info))
SERVE(get_view,
      (MPI_File handle, MPI_Offset *displacement, MPI_Datatype *etype, MPI_Datatype *filetype,
       char *representation),
      (handle, displacement, etype, filetype, representation),
      get_view(file, displacement, etype, filetype, representation))
SERVE(get_type_extent, (MPI_File handle, MPI_Datatype type, MPI_Aint *extent),
      (handle, type, extent), INTO(extent, extent_in_file(file, type, &found)))
#if MPI_VERSION >= 4
SERVE(get_type_extent_c, (MPI_File handle, MPI_Datatype type, MPI_Count *extent),
      (handle, type, extent), INTO(extent, extent_in_file(file, type, &found)))
#endif
SERVE(seek, (MPI_File handle, MPI_Offset offset, int whence), (handle, offset, whence),
      seek(file, offset, whence))
SERVE(seek_shared, (MPI_File handle, MPI_Offset offset, int whence), (handle, offset, whence),
      seek_shared(file, offset, whence))
SERVE(get_position, (MPI_File handle, MPI_Offset *offset), (handle, offset),
      INTO(offset, position(file, false, &found)))
SERVE(get_position_shared, (MPI_File handle, MPI_Offset *offset), (handle, offset),
      INTO(offset, position(file, true, &found)))
SERVE(get_byte_offset, (MPI_File handle, MPI_Offset offset, MPI_Offset *in_bytes),
      (handle, offset, in_bytes), INTO(in_bytes, byte_offset(file, offset, &found)))
