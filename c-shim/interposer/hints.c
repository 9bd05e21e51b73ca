/* The hints that ROMIO reads for the ADIO driver. The core reads its own. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "file.h"

/* ROMIO's default. */
enum { COLLECTIVE_BUFFER = 16 << 20 };

/* Open MPI's own sync waits for all ranks and ROMIO's does not, and programs count on either. */
#ifdef OPEN_MPI
enum { SYNC_WAITS = true };
#else
enum { SYNC_WAITS = false };
#endif

static const char *const choices[] = {
    [SHIM_AUTOMATIC] = "automatic", [SHIM_ENABLE] = "enable", [SHIM_DISABLE] = "disable"};

struct value {
    char text[MPI_MAX_INFO_VAL + 1];
};

/* Empty if there is no such hint. */
static struct value value_of(MPI_Info info, const char *key)
{
    struct value value = {""};
    int found;
    if (info != MPI_INFO_NULL)
        PMPI_Info_get(info, key, MPI_MAX_INFO_VAL, value.text, &found);
    return value;
}

static uint64_t number_of(MPI_Info info, const char *key)
{
    long long number = atoll(value_of(info, key).text);
    return number > 0 ? number : 0;
}

/* One more than the choice, or zero if the hint is absent or has no known value. */
static uint64_t choice_of(MPI_Info info, const char *key)
{
    struct value value = value_of(info, key);
    for (uint64_t i = 0; i < sizeof choices / sizeof *choices; i++)
        if (strcasecmp(value.text, choices[i]) == 0)
            return i + 1;
    return 0;
}

static void apply_choice(struct file *file, const char *key, uint64_t given, enum shim_choice *kept)
{
    if (given > 0)
        *kept = given - 1;
    shim_info_set(file->hints.info, key, choices[*kept]);
}

static void show_number(struct file *file, const char *key, long long number)
{
    char text[24];
    snprintf(text, sizeof text, "%lld", number);
    shim_info_set(file->hints.info, key, text);
}

MPI_Info with_site_hints(MPI_Info given)
{
    MPI_Info all;
    if (given == MPI_INFO_NULL)
        PMPI_Info_create(&all);
    else
        PMPI_Info_dup(given, &all);
    const char *name = getenv("ROMIO_HINTS");
    FILE *lines = fopen(name != NULL ? name : "/etc/romio-hints", "re");
    if (lines == NULL)
        return all;
    char *line = NULL, *rest;
    for (size_t room = 0; getline(&line, &room, lines) > 0;) {
        /* Some editors start a file with a byte order mark. */
        char *start = line + (strncmp(line, "\xef\xbb\xbf", 3) == 0 ? 3 : 0);
        char *key = strtok_r(start, " \t\r\n", &rest), *value = strtok_r(NULL, " \t\r\n", &rest);
        if (value != NULL && *key != '#' && strlen(key) < MPI_MAX_INFO_KEY &&
            *value_of(all, key).text == '\0')
            shim_info_set((shim_info)all, key, value);
    }
    free(line);
    fclose(lines);
    return all;
}

/* Whether a `cb_config_list`, such as "node1:2,node2:0,*:1", gives this host an aggregator. */
static bool is_listed(struct value list)
{
    char host[MPI_MAX_PROCESSOR_NAME], *rest;
    int length;
    PMPI_Get_processor_name(host, &length);
    for (char *entry = list.text; (entry = strtok_r(entry, ", ", &rest)) != NULL; entry = NULL) {
        char *count = strchr(entry, ':');
        if (count != NULL)
            *count++ = '\0';
        if (strcmp(entry, host) == 0 || strcmp(entry, "*") == 0)
            return count == NULL || strcmp(count, "0") != 0;
    }
    return false;
}

static void choose_aggregators(struct file *file, bool has_list, struct value list)
{
    int size = shim_size((shim_comm)file->comm), *ranks = shim_allocate(size * sizeof *ranks);
    int listed = has_list && is_listed(list), count = 0;
    if (has_list)
        PMPI_Allgather(&listed, 1, MPI_INT, ranks, 1, MPI_INT, file->comm);
    for (int rank = 0; rank < size; rank++)
        if (!has_list || ranks[rank])
            ranks[count++] = rank;
    file->hints.aggregators = ranks;
    /* A list that names no host of the job leaves rank 0. */
    file->hints.aggregator_count = count > 0 ? count : 1;
}

/* The hints that may change after the open come first. Where ranks differ, the largest counts. */
enum { READ, WRITE, FILL, FLUSH, CHANGEABLE, BUFFER = CHANGEABLE, NODES, DEFER, LISTED, ALL };

static void apply_changeable(struct file *file, MPI_Info given, uint64_t *values, int count)
{
    struct shim_hints *hints = &file->hints;
    values[READ] = choice_of(given, "romio_cb_read");
    values[WRITE] = choice_of(given, "romio_cb_write");
    values[FILL] = choice_of(given, "romio_ds_write");
    values[FLUSH] = choice_of(given, "romio_synchronized_flush");
    shim_all_reduce((shim_comm)file->comm, values, count, SHIM_MAX);

    enum shim_choice flush = hints->synchronizing_flush ? SHIM_ENABLE : SHIM_DISABLE;
    apply_choice(file, "romio_cb_read", values[READ], &hints->read);
    apply_choice(file, "romio_cb_write", values[WRITE], &hints->write);
    apply_choice(file, "romio_ds_write", values[FILL], &hints->fill_gaps);
    apply_choice(file, "romio_synchronized_flush", values[FLUSH], &flush);
    hints->synchronizing_flush = flush == SHIM_ENABLE;
}

void agree_on_hints(struct file *file, MPI_Info given)
{
    MPI_Info shown;
    PMPI_Info_create(&shown);
    struct shim_hints *hints = &file->hints;
    *hints = (struct shim_hints){.info = (shim_info)shown, .synchronizing_flush = SYNC_WAITS};
    struct value list = value_of(given, "cb_config_list");
    uint64_t values[ALL] = {
        [BUFFER] = number_of(given, "cb_buffer_size"),
        [NODES] = number_of(given, "cb_nodes"),
        [DEFER] = strcasecmp(value_of(given, "romio_no_indep_rw").text, "true") == 0,
        [LISTED] = *list.text != '\0',
    };
    apply_changeable(file, given, values, ALL);
    choose_aggregators(file, values[LISTED], list);
    hints->collective_buffer = values[BUFFER] == 0        ? COLLECTIVE_BUFFER
                               : values[BUFFER] > INT_MAX ? INT_MAX
                                                          : values[BUFFER];
    bool limited = values[NODES] > 0 && values[NODES] < hints->aggregator_count;
    hints->most_nodes = limited ? values[NODES] : hints->aggregator_count;
    hints->no_independent_io =
        values[DEFER] && hints->read != SHIM_DISABLE && hints->write != SHIM_DISABLE;
    if (hints->no_independent_io) {
        apply_choice(file, "romio_cb_read", SHIM_ENABLE + 1, &hints->read);
        apply_choice(file, "romio_cb_write", SHIM_ENABLE + 1, &hints->write);
    }

    show_number(file, "cb_buffer_size", hints->collective_buffer);
    show_number(file, "cb_nodes", hints->most_nodes);
    shim_info_set(hints->info, "romio_no_indep_rw", hints->no_independent_io ? "true" : "false");
    /* Libraries read these back, as PnetCDF does to align its variables. */
    static const char *const repeated[] = {"striping_unit", "striping_factor", "cb_config_list"};
    for (size_t i = 0; i < sizeof repeated / sizeof *repeated; i++) {
        struct value value = value_of(given, repeated[i]);
        if (*value.text != '\0')
            shim_info_set(hints->info, repeated[i], value.text);
    }
}

void change_hints(struct file *file, MPI_Info given)
{
    apply_changeable(file, given, (uint64_t[CHANGEABLE]){0}, CHANGEABLE);
    slacache_take_hints(file, (shim_info)given);
}

void free_hints(struct file *file)
{
    MPI_Info shown = (MPI_Info)file->hints.info;
    PMPI_Info_free(&shown);
    free((void *)file->hints.aggregators);
}
