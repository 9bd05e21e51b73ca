/* The boundary between ROMIO and the driver, in types that depend on no MPI version.
 * shim_* functions are C, called from Rust. slacache_* functions are Rust, called from C. */
#ifndef SLACACHE_SHIM_H
#define SLACACHE_SHIM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct ADIOI_FileD *shim_file;
typedef intptr_t shim_comm;
typedef intptr_t shim_datatype;
typedef intptr_t shim_info;

/* Errors (errors.c) */

enum shim_error_class {
    SHIM_ERR_ACCESS,
    SHIM_ERR_BAD_FILE,
    SHIM_ERR_FILE_EXISTS,
    SHIM_ERR_INFO_VALUE,
    SHIM_ERR_INTERN,
    SHIM_ERR_IO,
    SHIM_ERR_NO_SPACE,
    SHIM_ERR_NO_SUCH_FILE,
    SHIM_ERR_NOT_SAME,
    SHIM_ERR_QUOTA,
    SHIM_ERR_READ_ONLY,
};

/* MPICH keeps this many bytes of an error's message. */
enum { SHIM_MESSAGE_LIMIT = 250 };

/* An MPI error code that carries the message. */
int shim_error(enum shim_error_class error_class, const char *message);
void shim_abort(void);

/* ROMIO's file structure (file.c) */

enum shim_aggregation { SHIM_AUTOMATIC, SHIM_ENABLE, SHIM_DISABLE };

struct shim_opening {
    const char *name;
    shim_comm comm;
    bool read, write, create, exclusive, append;
};

struct shim_hints {
    shim_info info;
    int64_t collective_buffer;
    const int *aggregators;
    size_t aggregator_count;
    enum shim_aggregation read, write;
    bool no_independent_io, synchronizing_flush;
};

struct shim_view {
    int64_t displacement, etype_size, pointer;
    shim_datatype filetype;
};

void **shim_state(shim_file file);
struct shim_opening shim_opening(shim_file file);
struct shim_hints shim_hints(shim_file file);
struct shim_view shim_view(shim_file file);
void shim_set_pointer(shim_file file, int64_t offset);

/* Info objects (file.c) */

enum { SHIM_INFO_ROOM = 1025 };

int shim_info_count(shim_info info);
void shim_info_entry(shim_info info, int index, char key[SHIM_INFO_ROOM],
                     char value[SHIM_INFO_ROOM]);
void shim_info_set(shim_info info, const char *key, const char *value);

/* Datatypes (datatypes.c) */

struct shim_flat {
    const int64_t *offsets, *lengths;
    size_t count;
    int64_t extent;
};

int64_t shim_type_size(shim_datatype type);
bool shim_type_is_contiguous(shim_datatype type);
struct shim_flat shim_type_flatten(shim_datatype type);
/* What was last attached to the type, or null. slacache_release_plan gets it at the type's end. */
const void *shim_type_plan(shim_datatype type);
void shim_type_attach_plan(shim_datatype type, const void *plan);

/* Communication (comm.c). Those that return int return an MPI error code. */

enum shim_reduction { SHIM_MIN, SHIM_MAX, SHIM_SUM };

int shim_rank(shim_comm comm);
int shim_size(shim_comm comm);
int shim_broadcast(shim_comm comm, void *bytes, int count, int root);
int shim_all_gather(shim_comm comm, const uint64_t *mine, int count, uint64_t *all);
int shim_all_reduce(shim_comm comm, uint64_t *values, int count, enum shim_reduction how);
int shim_all_to_all(shim_comm comm, const uint64_t *outgoing, uint64_t *incoming);
int shim_send_receive(shim_comm comm, int to, const void *outgoing, int outgoing_count, int from,
                      void *incoming, int incoming_count);
int shim_split(shim_comm comm, bool member, shim_comm *subgroup);
int shim_free(shim_comm comm);
int shim_progress(shim_comm comm);
/* Has MPI_Finalize call slacache_finalize. Once is enough. */
void shim_watch_finalize(void);

/* The driver (src/adio). Those that return int return an MPI error code. */

struct slacache_call {
    void *buffer;
    int64_t count;
    shim_datatype datatype;
    /* In bytes from the start of the file if `absolute`; else in etypes, within the view. */
    int64_t offset;
    bool absolute;
    /* Whether the individual file pointer stands in for `offset`. */
    bool individual;
    bool write;
    bool collective;
    bool nonblocking;
};

void slacache_take_hints(shim_file file, shim_info info);
int slacache_open(shim_file file);
int slacache_close(shim_file file);
int slacache_delete(const char *name);
int slacache_transfer(shim_file file, const struct slacache_call *call, int64_t *bytes);
int slacache_sync(shim_file file);
int slacache_size(shim_file file, int64_t *size);
int slacache_resize(shim_file file, int64_t size);
int slacache_preallocate(shim_file file, int64_t size);
int slacache_set_atomic(shim_file file, bool atomic);
void slacache_finalize(shim_comm world);
void slacache_release_plan(const void *plan);

#endif
