/* Lets ROMIO's own drivers decode the datatypes that MPI's large-count constructors make, as all of
 * mpi4py's are. ROMIO 4.0 asks only through the older calls, which refuse such a type, and then
 * crashes. The link sends ROMIO's calls here (--wrap), and they get the answer that the older
 * constructor would give. */
#include "adio.h"
#include "shim.h"

#include <limits.h>

struct envelope {
    MPI_Count integers, addresses, counts, types;
    int combiner;
    /* The first `narrowed` counts go among the integers, at `place`. The rest are addresses. */
    MPI_Count narrowed, place;
};

static int open_envelope(MPI_Datatype type, struct envelope *found)
{
    *found = (struct envelope) {.combiner = MPI_COMBINER_NAMED};
    int code = PMPI_Type_get_envelope_c(type, &found->integers, &found->addresses, &found->counts,
                                        &found->types, &found->combiner);
    if (found->counts == 0)
        return code;
    found->narrowed = found->counts;
    switch (found->combiner) {
    case MPI_COMBINER_RESIZED:
        found->narrowed = 0;
        break;
    case MPI_COMBINER_HVECTOR:
    case MPI_COMBINER_HINDEXED_BLOCK:
        found->narrowed = 2;
        break;
    case MPI_COMBINER_HINDEXED:
    case MPI_COMBINER_STRUCT:
        found->narrowed = (found->counts + 1) / 2;
        break;
    case MPI_COMBINER_SUBARRAY:
        found->place = 1;
        break;
    case MPI_COMBINER_DARRAY:
        found->place = 3;
        break;
    }
    return code;
}

/* ROMIO ignores what these calls return, so an error would only turn into wrong offsets. */
static int narrow(MPI_Count count)
{
    if (count < INT_MIN || count > INT_MAX) {
        fprintf(stderr, "slacache: a datatype with gaps has the count %lld, and ROMIO takes at "
                "most %d; build it from a larger element, or open the file with slacache:\n",
                (long long)count, INT_MAX);
        shim_abort();
    }
    return (int)count;
}

int __wrap_PMPI_Type_get_envelope(MPI_Datatype type, int *integers, int *addresses, int *types,
                                  int *combiner)
{
    struct envelope found;
    int code = open_envelope(type, &found);
    *integers = narrow(found.integers + found.narrowed);
    *addresses = narrow(found.addresses + found.counts - found.narrowed);
    *types = narrow(found.types);
    *combiner = found.combiner;
    return code;
}

int __wrap_PMPI_Type_get_contents(MPI_Datatype type, int most_integers, int most_addresses,
                                  int most_types, int *integers, MPI_Aint *addresses,
                                  MPI_Datatype *types)
{
    struct envelope found;
    open_envelope(type, &found);
    MPI_Count *counts = ADIOI_Malloc((found.counts + 1) * sizeof *counts);
    int code = PMPI_Type_get_contents_c(type, most_integers, most_addresses, found.counts,
                                        most_types, integers, addresses, counts, types);
    if (code == MPI_SUCCESS && found.counts > 0) {
        int *gap = integers + found.place;
        memmove(gap + found.narrowed, gap, (found.integers - found.place) * sizeof *gap);
        for (MPI_Count i = 0; i < found.narrowed; i++)
            gap[i] = narrow(counts[i]);
        for (MPI_Count i = found.narrowed; i < found.counts; i++)
            addresses[i - found.narrowed] = counts[i];
    }
    ADIOI_Free(counts);
    return code;
}
