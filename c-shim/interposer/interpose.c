/* Finds the definitions that the interposer's functions hide. */
#define _GNU_SOURCE
#include "interpose.h"

#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <string.h>

static bool mentions(const struct link_map *object, const char *symbol)
{
    uintptr_t names = 0, size = 0;
    for (const ElfW(Dyn) *entry = object->l_ld; entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == DT_STRTAB)
            names = entry->d_un.d_ptr;
        if (entry->d_tag == DT_STRSZ)
            size = entry->d_un.d_val;
    }
    /* The loader relocates this entry on most processors, but not on all. */
    if (names < object->l_addr)
        names += object->l_addr;
    return memmem((void *)names, size, symbol, strlen(symbol) + 1) != NULL;
}

static struct link_map *object_at(void *address)
{
    Dl_info unused;
    void *object = NULL;
    return dladdr1(address, &unused, &object, RTLD_DL_LINKMAP) ? object : NULL;
}

static bool defines(const struct link_map *object, const char *symbol)
{
    void *handle = dlopen(object->l_name, RTLD_LAZY | RTLD_NOLOAD);
    bool found = handle == NULL || object_at(dlsym(handle, symbol)) == object;
    if (handle != NULL)
        dlclose(handle);
    return found;
}

void *look_up(struct definition *definition)
{
    char profiled[64];
    snprintf(profiled, sizeof profiled, "P%s", definition->name);
    void *address = dlsym(RTLD_NEXT, definition->name);
    const struct link_map *object = object_at(address);
    definition->calls_back =
        object != NULL && mentions(object, profiled) && !defines(object, profiled);
    definition->address = address;
    return address;
}
