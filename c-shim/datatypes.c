/* Datatypes, as ROMIO flattens them, and the plan that the driver keeps on each. */
#include "adio.h"
#include "shim.h"

_Static_assert(sizeof(ADIO_Offset) == sizeof(int64_t), "offsets have 64 bits");

/* ROMIO's calls hold one lock, which also covers this. */
static int plan_key = MPI_KEYVAL_INVALID;

int64_t shim_type_size(shim_datatype type)
{
    MPI_Count size;
    PMPI_Type_size_x((MPI_Datatype)type, &size);
    return size;
}

bool shim_type_is_contiguous(shim_datatype type)
{
    int contiguous;
    ADIOI_Datatype_iscontig((MPI_Datatype)type, &contiguous);
    return contiguous;
}

struct shim_flat shim_type_flatten(shim_datatype type)
{
    const ADIOI_Flatlist_node *flat = ADIOI_Flatten_and_find((MPI_Datatype)type);
    MPI_Count lower_bound, extent;
    PMPI_Type_get_extent_x((MPI_Datatype)type, &lower_bound, &extent);
    return (struct shim_flat){
        .offsets = (const int64_t *)flat->indices,
        .lengths = (const int64_t *)flat->blocklens,
        .count = flat->count,
        .extent = extent,
    };
}

const void *shim_type_plan(shim_datatype type)
{
    void *plan = NULL;
    int found = 0;
    if (plan_key != MPI_KEYVAL_INVALID)
        PMPI_Type_get_attr((MPI_Datatype)type, plan_key, &plan, &found);
    return found ? plan : NULL;
}

static int release_plan(MPI_Datatype type, int key, void *plan, void *extra)
{
    (void)type, (void)key, (void)extra;
    slacache_release_plan(plan);
    return MPI_SUCCESS;
}

void shim_type_attach_plan(shim_datatype type, const void *plan)
{
    if (plan_key == MPI_KEYVAL_INVALID)
        PMPI_Type_create_keyval(MPI_TYPE_NULL_COPY_FN, release_plan, &plan_key, NULL);
    PMPI_Type_set_attr((MPI_Datatype)type, plan_key, (void *)plan);
}
