/* The open file, what the model knows of its state on every rank, and the steps that move no
 * data. All ranks take each step together. */
#ifndef FILE_H
#define FILE_H

#include "layout.h"
#include "run.h"

typedef struct {
    int64_t displacement;
    Layout filetype;
    int64_t pointer; /* the individual file pointer, in etypes */
} View;

/* How the ranks' views relate. The shared pointer needs them IDENTICAL. */
typedef enum { IDENTICAL, INTERLEAVED, UNRELATED } Arrangement;

typedef enum { AUTOMATIC, ENABLE, DISABLE } Switch;

typedef struct {
    MPI_File handle;
    bool readable, writable, atomic;
    Switch collective_reads;
    Element etype;
    Arrangement arrangement;
    View views[MOST_RANKS];
    int64_t shared_pointer;
} File;

extern File file;

/* Deletes any old file and opens a new one. */
void file_create(void);

/* Closes it, does `meanwhile`, and opens it again in a drawn mode. That returns whether it has left
 * a file. */
void file_reopen_after(bool (*meanwhile)(void));

/* Opens it again for reading only, which on several hosts is what uses the caches. */
void file_reopen_to_read(void);

/* Closes the file for good and checks the home file. */
void file_finish(void);

/* Orders what came before against what follows. */
void file_fence(void);

/* The first offset in `view`, in etypes, that lies wholly at or after byte `position`. */
int64_t view_offset_at(const View *view, int64_t position);

/* Seeks to `target` from a drawn origin: with `rank`'s own pointer, or with the shared one. */
void file_seek(int rank, int64_t target);
void file_seek_shared(int64_t target);

void step_reopen(void);
void step_set_view(void);
void step_set_atomicity(void);
void step_set_size(void);
void step_preallocate(void);
void step_sync(void);
void step_query(void);

#endif
