/* A Lustre client with six servers. A file that was created with a delay has a note in the state
 * directory: empty while it has no layout, and then the one that was set. Others have
 * the default. */
#include "stand_in.h"

#include <limits.h>

#include "lustre_abi.h"

enum { SERVERS = 6, METADATA_SERVERS = 1, CHOSEN_SERVER = 4, MOST_COMPONENTS = 8, ROOM = 65536 };

const long lustre_magic = LL_SUPER_MAGIC;

struct component {
    uint64_t start;
    uint32_t stripe;
    uint16_t count, first;
};

struct layout {
    int count;
    struct component components[MOST_COMPONENTS];
};

struct path {
    char text[PATH_MAX];
};

static struct stat status_of(int fd)
{
    struct stat status;
    REQUIRE(fstat(fd, &status) == 0);
    return status;
}

static struct path note_of(int fd)
{
    struct path path;
    snprintf(path.text, sizeof path.text, "%s/%ju", variable("STAND_IN_STATE"),
             (uintmax_t) status_of(fd).st_ino);
    return path;
}

static void write_note(int fd, const struct component *component)
{
    FILE *note = fopen(note_of(fd).text, "we");
    REQUIRE(note != NULL);
    REQUIRE(component == NULL || fwrite(component, sizeof *component, 1, note) == 1);
    REQUIRE(fclose(note) == 0);
}

static struct layout default_layout(void)
{
    struct layout layout = {0};
    int start, stripe, count, length;
    for (const char *rest = variable("STAND_IN_LAYOUT");
         sscanf(rest, "%d:%d:%d%n", &start, &stripe, &count, &length) == 3;
         rest += length + (rest[length] == ',')) {
        REQUIRE(layout.count < MOST_COMPONENTS);
        layout.components[layout.count++] =
            (struct component) {(uint64_t) start << 10, stripe * 1024u, count, CHOSEN_SERVER};
    }
    return layout;
}

static struct layout layout_of(int fd)
{
    FILE *note = fopen(note_of(fd).text, "re");
    if (note == NULL)
        return default_layout();
    struct layout layout;
    layout.count = fread(layout.components, sizeof *layout.components, 1, note);
    fclose(note);
    return layout;
}

bool lustre_has_layout(int fd)
{
    return layout_of(fd).count > 0;
}

void lustre_opened(int fd, int flags)
{
    bool delays = (flags & O_LOV_DELAY_CREATE) == O_LOV_DELAY_CREATE;
    bool is_new = flags & O_CREAT && flags & O_EXCL, writes = (flags & O_ACCMODE) != O_RDONLY;
    if (is_new)
        record(delays ? "create delayed\n" : "create\n");
    if (is_new && delays)
        write_note(fd, NULL);
    else if (is_new || (writes && !delays && !lustre_has_layout(fd)))
        unlink(note_of(fd).text);
}

static int set_stripe(int fd, struct lov_user_md_v1 *asked)
{
    static const char zeros[sizeof asked->lmm_oi];
    REQUIRE(asked->lmm_magic == LOV_USER_MAGIC_V1);
    REQUIRE(asked->lmm_pattern == 0 || asked->lmm_pattern == LOV_PATTERN_RAID0);
    REQUIRE(memcmp(&asked->lmm_oi, zeros, sizeof zeros) == 0);
    REQUIRE(asked->lmm_stripe_size % LOV_MIN_STRIPE_SIZE == 0);
    uint16_t count = asked->lmm_stripe_count, first = asked->lmm_stripe_offset;
    REQUIRE(count <= LOV_MAX_STRIPE_COUNT || count == LOV_ALL_STRIPES);
    record("setstripe size=%u count=%u offset=%u\n", asked->lmm_stripe_size, count, first);
    if (*variable("STAND_IN_REFUSE") != '\0')
        return failure(EACCES);
    if (lustre_has_layout(fd))
        return failure(EEXIST);
    if (first != LOV_OFFSET_DEFAULT && first >= SERVERS)
        return failure(EINVAL);
    struct component made = {
        .stripe = asked->lmm_stripe_size > 0 ? asked->lmm_stripe_size : 1 << 20,
        .count = count > 0 ? count : 1,
        .first = first != LOV_OFFSET_DEFAULT ? first : CHOSEN_SERVER,
    };
    write_note(fd, &made);
    /* The client uses the request as its buffer for an answer. */
    asked->lmm_stripe_count = 0;
    return 0;
}

/* A component has objects once the file reaches it. Those with 3 servers are in a pool. */
static size_t pack_plain(struct component component, bool has_objects, char *bytes)
{
    struct lov_user_md_v3 *head = (void *) bytes;
    bool in_pool = component.count == 3;
    head->lmm_magic = in_pool ? LOV_USER_MAGIC_V3 : LOV_USER_MAGIC_V1;
    head->lmm_pattern = LOV_PATTERN_RAID0;
    memset(&head->lmm_oi, 0x55, sizeof head->lmm_oi);
    head->lmm_stripe_size = component.stripe;
    head->lmm_stripe_count = has_objects && component.count > SERVERS ? SERVERS : component.count;
    /* In an answer this is the layout's generation. */
    head->lmm_stripe_offset = 77;
    if (in_pool)
        strcpy(head->lmm_pool_name, "disks");
    struct lov_user_ost_data_v1 *object =
        in_pool ? head->lmm_objects : ((struct lov_user_md_v1 *) head)->lmm_objects;
    for (int i = 0; has_objects && i < head->lmm_stripe_count; i++, object++) {
        memset(&object->l_ost_oi, 0x66, sizeof object->l_ost_oi);
        object->l_ost_idx = (component.first + i) % SERVERS;
    }
    return (char *) object - bytes;
}

/* `bytes` are ROOM zeros. */
static size_t pack(struct layout layout, uint64_t file_size, char *bytes)
{
    if (layout.count == 1)
        return pack_plain(layout.components[0], true, bytes);
    struct lov_comp_md_v1 *head = (void *) bytes;
    head->lcm_magic = LOV_USER_MAGIC_COMP_V1;
    head->lcm_entry_count = layout.count;
    head->lcm_size = sizeof *head + layout.count * sizeof *head->lcm_entries;
    for (int i = 0; i < layout.count; i++) {
        struct component component = layout.components[i];
        struct lov_comp_md_entry_v1 *entry = &head->lcm_entries[i];
        bool has_objects = i == 0 || component.start < file_size;
        entry->lcme_id = i + 1;
        entry->lcme_flags = has_objects ? LCME_FL_INIT : 0;
        entry->lcme_extent.e_start = component.start;
        entry->lcme_extent.e_end =
            i + 1 < layout.count ? layout.components[i + 1].start : UINT64_MAX;
        entry->lcme_offset = head->lcm_size;
        entry->lcme_size = pack_plain(component, has_objects, bytes + head->lcm_size);
        head->lcm_size += entry->lcme_size;
    }
    return head->lcm_size;
}

static bool is_client(const char *kind)
{
    return strcmp(variable("STAND_IN_CLIENT"), kind) == 0;
}

/* Returns its size. A plain magic in the question gets only one component of a composite layout. */
static ssize_t tell_layout(int fd, bool as_plain, void *answer, size_t room)
{
    struct layout layout = layout_of(fd);
    if (layout.count == 0)
        return failure(ENODATA);
    if (as_plain)
        layout = (struct layout) {1, {layout.components[layout.count - 1]}};
    char *bytes = calloc(ROOM, 1);
    REQUIRE(bytes != NULL);
    size_t size = pack(layout, status_of(fd).st_size, bytes);
    if (size <= room)
        memcpy(answer, bytes, size);
    free(bytes);
    return size <= room ? (ssize_t) size : failure(ERANGE);
}

static int get_stripe(int fd, struct lov_user_md_v1 *asked)
{
    bool as_plain = asked->lmm_magic == LOV_USER_MAGIC_V1 || asked->lmm_magic == LOV_USER_MAGIC_V3;
    REQUIRE(as_plain || asked->lmm_magic == LOV_USER_MAGIC_COMP_V1);
    /* With fewer, a widely striped file would fail or be cut short. */
    REQUIRE(!as_plain || asked->lmm_stripe_count == LOV_MAX_STRIPE_COUNT);
    if (!as_plain && is_client("old"))
        return failure(EINVAL);
    return tell_layout(fd, as_plain, asked, ROOM) < 0 ? -1 : 0;
}

int lustre_ioctl(int fd, unsigned long request, void *argument)
{
    if (S_ISDIR(status_of(fd).st_mode)) {
        REQUIRE(request == LL_IOC_GETOBDCOUNT);
        *(uint32_t *) argument = *(uint32_t *) argument == 0 ? SERVERS : METADATA_SERVERS;
        return 0;
    }
    REQUIRE(request == LL_IOC_LOV_SETSTRIPE || request == LL_IOC_LOV_GETSTRIPE);
    return request == LL_IOC_LOV_SETSTRIPE ? set_stripe(fd, argument) : get_stripe(fd, argument);
}

ssize_t lustre_attribute(int fd, void *value, size_t room)
{
    if (is_client("old") || is_client("no_xattr"))
        return failure(EOPNOTSUPP);
    return tell_layout(fd, false, value, room);
}
