/* Parses and describes options from their tables. Both `--name value` and `--name=value` work. */
#include "bench.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

static const char UNITS[] = "KMGT";

/* Returns -1 unless `text` is a whole number, followed by a binary unit if `sized` allows. */
static int64_t parse_number(const char *text, bool sized)
{
    if (!isdigit((unsigned char)*text))
        return -1;
    char *rest;
    errno = 0;
    int64_t number = strtoll(text, &rest, 10);
    if (errno != 0)
        return -1;
    if (*rest == '\0')
        return number;
    const char *unit = sized ? strchr(UNITS, toupper((unsigned char)*rest++)) : NULL;
    if (!unit || (*rest && strcasecmp(rest, "B") != 0 && strcasecmp(rest, "iB") != 0))
        return -1;
    int shift = 10 * (int)(unit - UNITS + 1);
    return number > INT64_MAX >> shift ? -1 : number << shift;
}

static const char *format_number(char text[static 32], int64_t number, bool sized)
{
    char unit[2] = "";
    for (const char *next = UNITS; sized && *next && number > 0 && number % 1024 == 0; next++) {
        number /= 1024;
        unit[0] = *next;
    }
    snprintf(text, 32, "%" PRId64 "%s", number, unit);
    return text;
}

static void set_number(const struct option *option, const char *text)
{
    bool sized = option->kind == OPTION_SIZE;
    int64_t number = parse_number(text, sized);
    char least[32], most[32];
    if (number < option->least || number > option->most)
        refuse("%s \"%s\": expected %s from %s to %s", option->name, text,
               sized ? "a size such as 8K or 4M," : "a whole number",
               format_number(least, option->least, sized),
               format_number(most, option->most, sized));
    *(int64_t *)option->value = number;
}

static void set_choice(const struct option *option, const char *text)
{
    const char *choice = option->choices;
    for (int64_t position = 0; *choice; position++) {
        size_t length = strcspn(choice, "|");
        if (length == strlen(text) && strncmp(choice, text, length) == 0) {
            *(int64_t *)option->value = position;
            return;
        }
        choice += length + (choice[length] == '|');
    }
    refuse("%s \"%s\": expected %s", option->name, text, option->choices);
}

static void set_hint(const struct option *option, const char *text)
{
    int length = (int)strcspn(text, "=");
    if (length == 0 || text[length] == '\0' || text[length + 1] == '\0')
        refuse("%s \"%s\": expected KEY=VALUE", option->name, text);
    const char *value = text + length + 1;
    if (length >= MPI_MAX_INFO_KEY || strlen(value) >= MPI_MAX_INFO_VAL)
        refuse("%s: this MPI takes keys of under %d characters and values of under %d",
               option->name, MPI_MAX_INFO_KEY, MPI_MAX_INFO_VAL);
    char key[MPI_MAX_INFO_KEY];
    snprintf(key, sizeof key, "%.*s", length, text);
    MPI_Info_set(*(MPI_Info *)option->value, key, value);
}

int option_apply(const struct option *table, char **args)
{
    size_t length = strcspn(args[0], "=");
    const struct option *option = table;
    while (option->name &&
           (strlen(option->name) != length || strncmp(option->name, args[0], length) != 0))
        option++;
    if (!option->name)
        return 0;

    bool attached = args[0][length] == '=';
    if (option->kind == OPTION_FLAG) {
        if (attached)
            refuse("%s takes no value", option->name);
        *(bool *)option->value = true;
        return 1;
    }
    const char *text = attached ? args[0] + length + 1 : args[1];
    if (!text)
        refuse("%s needs a value", option->name);
    if (option->kind == OPTION_CHOICE)
        set_choice(option, text);
    else if (option->kind == OPTION_HINT)
        set_hint(option, text);
    else
        set_number(option, text);
    return attached ? 1 : 2;
}

void options_describe(const struct option *table)
{
    static const char *const placeholders[] = {
        [OPTION_FLAG] = "", [OPTION_COUNT] = "N", [OPTION_SIZE] = "SIZE",
        [OPTION_HINT] = "KEY=VALUE"};
    for (const struct option *option = table; option->name; option++) {
        char usage[64], number[32];
        snprintf(usage, sizeof usage, "%s %s", option->name,
                 option->choices ? option->choices : placeholders[option->kind]);
        printf("  %-26s %s", usage, option->help);
        if (option->choices)
            printf(" [%.*s]", (int)strcspn(option->choices, "|"), option->choices);
        else if (option->kind == OPTION_COUNT || option->kind == OPTION_SIZE)
            printf(" [%s]",
                   format_number(number, *(int64_t *)option->value, option->kind == OPTION_SIZE));
        putchar('\n');
    }
}
