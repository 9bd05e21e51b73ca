/* Keeps the image and compares with it. Bytes past its size are always zero and unwritten. */
#define _POSIX_C_SOURCE 200809L
#include "image.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

#include "draw.h"
#include "run.h"

static uint8_t content[IMAGE_LIMIT];
static bool written[IMAGE_LIMIT];
static int64_t size;

int64_t image_size(void)
{
    return size;
}

bool image_is_nearly_full(void)
{
    return size > IMAGE_LIMIT - IMAGE_LIMIT / 32;
}

void image_resize(int64_t new_size)
{
    if (new_size < size) {
        memset(content + new_size, 0, size - new_size);
        memset(written + new_size, false, size - new_size);
    }
    size = new_size;
}

void image_write(int64_t at, const uint8_t *bytes, int64_t length)
{
    memcpy(content + at, bytes, length);
    memset(written + at, true, length);
    size = most(size, at + length);
}

void image_compare(int64_t at, const uint8_t *found, int64_t length)
{
    if (memcmp(found, content + at, length) == 0)
        return;
    for (int64_t end = at + length; at < end; at++, found++) {
        /* Stock ROMIO writes old buffer contents into the holes of a strided write. */
        if (*found != content[at] && (written[at] || !run.stock))
            fail("first wrong offset %" PRId64 " (%s, file size %" PRId64
                 "): found 0x%02x, expected 0x%02x",
                 at, written[at] ? "written" : "a hole", size, *found, content[at]);
    }
}

/* Opens an ordinary copy of the placed file, which is gone once it is closed. */
static FILE *open_export(void)
{
    char copy[4096];
    snprintf(copy, sizeof copy, "%s.exported", run.home);
    char *words[] = {(char *)run.exporter, "export", (char *)run.home, copy, NULL}, *none[] = {NULL};
    posix_spawn_file_actions_t quiet;
    posix_spawn_file_actions_init(&quiet);
    posix_spawn_file_actions_addopen(&quiet, 1, "/dev/null", O_WRONLY, 0);
    pid_t child;
    int status;
    if (posix_spawn(&child, run.exporter, &quiet, NULL, words, none) != 0 ||
        waitpid(child, &status, 0) != child || status != 0)
        fail("%s export %s failed", run.exporter, run.home);
    posix_spawn_file_actions_destroy(&quiet);
    FILE *file = fopen(copy, "rb");
    remove(copy);
    return file;
}

void image_compare_home(void)
{
    static uint8_t chunk[1 << 18];
    int64_t at = 0, length;
    FILE *home = run.exporter ? open_export() : fopen(run.home, "rb");
    if (!home)
        fail("%s: %s", run.home, strerror(errno));
    for (; (length = fread(chunk, 1, sizeof chunk, home)) > 0; at += length)
        if (at < size)
            image_compare(at, chunk, least(length, size - at));
    fclose(home);
    expect_equal("the home file's size", at, size);
}
