/* The concurrent model test: ranks read and write one file at the same time, with no barrier between
 * their calls. See script.h for what makes the results certain. A seed and a number of ranks give one
 * configuration and one script, whatever the driver; how the ranks interleave is up to the machine.
 *
 * Prints each seed's configuration before it runs, and "seed N passed" after. */
#include "../support.h"

#include <inttypes.h>
#include <limits.h>
#include <spawn.h>
#include <sys/wait.h>

#include "image.h"
#include "perform.h"

static const char usage[] =
    "concurrent TOOL PREFIX:DIRECTORY SEED...\n"
    "  TOOL is the slacache command, which exports placed files.\n"
    "  With --list in its place, the steps are printed and not performed.";

extern char **environ;

static void export(char *tool, char *path)
{
    pid_t child;
    int status;
    CHECK(posix_spawn(&child, tool, NULL, NULL, (char *[]) {tool, "export", path, NULL}, environ) == 0);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

/* Reads it as a program without MPI would. */
static void check_closed_file(const Script *script, const char *path)
{
    uint8_t *data = allocate(script->final_size + 1);
    FILE *file = fopen(path, "rb");
    CHECK(file != NULL);
    int64_t size = fread(data, 1, script->final_size + 1, file);
    fclose(file);
    if (size != script->final_size)
        fail("seed %" PRIu64 ": the closed file is too %s for its %" PRId64 " bytes",
             script->config.seed, size < script->final_size ? "short" : "long", script->final_size);
    if (!image_matches(data, (Request) {WHOLE_FILE, 0, size}, script->count))
        fail("seed %" PRIu64 ": the closed file has a wrong byte", script->config.seed);
    free(data);
}

static void run(const Script *script, char *tool, const char *directory)
{
    char name[PATH_MAX];
    snprintf(name, sizeof name, "%s/seed-%" PRIu64, directory, script->config.seed);
    char *path = strchr(name, ':') + 1;
    perform(script, name);
    /* A close need not wait for the other ranks. */
    MPI_Barrier(MPI_COMM_WORLD);
    if (rank == 0) {
        if (script->config.placed && strncmp(name, "slacache:", path - name) == 0)
            export(tool, path);
        check_closed_file(script, path);
        MUST(MPI_File_delete(name, MPI_INFO_NULL));
        printf("seed %" PRIu64 " passed\n", script->config.seed);
        fflush(stdout);
    }
}

int main(int argc, char **argv)
{
    static Script script;
    start(argc, 3, usage);
    if (!strchr(argv[2], ':') || ranks > MOST_RANKS)
        fail("usage, with at most %d ranks: %s", MOST_RANKS, usage);
    for (char **seed = argv + 3; *seed; seed++) {
        char *end;
        script_draw(&script, strtoull(*seed, &end, 10), ranks);
        CHECK(end != *seed && *end == '\0');
        if (rank == 0)
            config_print(&script.config, stdout);
        if (strcmp(argv[1], "--list") != 0)
            run(&script, argv[1], argv[2]);
        else
            for (int index = 0; index < script.count && rank == 0; index++)
                script_print_step(&script, index, stdout);
    }
    return finish();
}
