#include "script.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum {
    /* Each adds a few steps. */
    MOVES = 340,
    /* The driver's default `block_size`. */
    BLOCK = 8 << 10,
    /* Each piece may cost a system call on a slow home. */
    MOST_PIECES = 48,
    /* Bounds the writes of a rank whose message is late. */
    MOST_REWRITES = 60,
    /* The driver moves staged data by itself after this long without a request. */
    QUIET_MILLISECONDS = 100,
};

/* What the steps so far have led to. */
static struct {
    Script *script;
    int ranks;
    /* For each byte, a rank or NOBODY. */
    int8_t *owners;
    int64_t size;
    /* The size that a rank can count on: from its own writes, and from the ranks it has heard from. */
    int64_t known_size[MOST_RANKS];
    View shared_view[MOST_RANKS];
    bool has_private_open[MOST_RANKS];
    /* The start of the block in which most small requests meet. */
    int64_t contended;
    Request last_write;
} state;

static void add(Step step)
{
    assert(state.script->count < MOST_STEPS);
    state.script->steps[state.script->count++] = step;
}

static void add_for_all(Action action, int64_t value)
{
    add((Step) {.action = action, .rank = ALL_RANKS, .value = value});
}

static int draw_rank(void)
{
    return draw(0, state.ranks - 1);
}

static View draw_view(void)
{
    if (chance(45))
        return WHOLE_FILE;
    int64_t scale = chance(70) ? 100 : 3 * BLOCK;
    int64_t piece = draw_scaled(scale), period = piece + draw_scaled(scale);
    return (View) {draw(0, period - 1), piece, period};
}

/* The request from `offset` on, cut to what a call may cover. */
static Request request_at(Action action, int rank, View view, int64_t offset, int64_t length)
{
    int64_t limit = action == WRITE ? state.script->config.size_limit : state.known_size[rank];
    int64_t position = position_at(view, offset);
    length = least(least(length, MOST_PIECES * view.piece), position_at(view, limit) - position);
    return (Request) {view, position, most(length, 0)};
}

static Step draw_transfer(Action action, int rank, int64_t offset, int64_t length)
{
    Open open = state.has_private_open[rank] && chance(35) ? PRIVATE : SHARED;
    /* Setting the shared open's view is collective, so that one stays for many calls. */
    View view = open == PRIVATE ? draw_view() : state.shared_view[rank];
    return (Step) {.action = action, .rank = rank, .open = open, .peer = NOBODY,
                   .request = request_at(action, rank, view, offset, length),
                   .nonblocking = chance(15)};
}

static bool is_free_for(int rank, int64_t offset)
{
    return state.owners[offset] == rank || state.owners[offset] == NOBODY;
}

/* Cuts a transfer to its first run of bytes that need no message. */
static void keep_to_own_bytes(Step *step)
{
    Request *request = &step->request;
    int64_t at = request->position, end = at + request->length;
    while (at < end && !is_free_for(step->rank, offset_at(request->view, at)))
        at++;
    request->position = at;
    while (at < end && is_free_for(step->rank, offset_at(request->view, at)))
        at++;
    request->length = at - request->position;
}

/* Gives a transfer's bytes to its rank. Returns their former owners, as a bit for each rank. */
static unsigned take_ownership(const Step *step)
{
    unsigned givers = 0;
    Request rest = step->request;
    for (Extent extent; next_extent(&rest, &extent);)
        for (int64_t at = extent.start; at < extent.end; at++) {
            if (!is_free_for(step->rank, at))
                givers |= 1u << state.owners[at];
            state.owners[at] = step->rank;
        }
    return givers;
}

static void add_transfer(Step step)
{
    if (step.request.length == 0 && !step.collective)
        return;
    add(step);
    if (step.action == WRITE && step.request.length > 0) {
        state.known_size[step.rank] = most(state.known_size[step.rank], end_of(step.request));
        state.size = most(state.size, end_of(step.request));
        if (step.peer == NOBODY)
            state.last_write = step.request;
    }
}

/* A transfer in the contended block that needs no message. It may be empty. */
static Step draw_own_transfer(Action action, int rank)
{
    Step step = draw_transfer(action, rank, state.contended + draw(0, BLOCK - 1), BLOCK);
    keep_to_own_bytes(&step);
    step.request.length = least(step.request.length, draw_scaled(300));
    take_ownership(&step);
    return step;
}

/* Adds the messages by which each rank gets bytes from the ranks in its `givers`. */
static void add_hand_overs(const unsigned givers[MOST_RANKS])
{
    unsigned any = 0;
    for (int rank = 0; rank < state.ranks; rank++)
        any |= givers[rank];
    bool needs_syncs = any && state.script->config.sync_visibility;
    int64_t synced_size[MOST_RANKS];
    memcpy(synced_size, state.known_size, sizeof synced_size);
    if (needs_syncs)
        add_for_all(SYNC, 0);
    for (int taker = 0; taker < state.ranks; taker++)
        for (int giver = 0; giver < state.ranks; giver++)
            if (givers[taker] >> giver & 1) {
                add((Step) {.action = HAND_OVER, .rank = giver, .peer = taker});
                state.known_size[taker] = most(state.known_size[taker], synced_size[giver]);
            }
    if (needs_syncs)
        add_for_all(SYNC, 0);
}

/* Adds a transfer, after the messages that bring its bytes. */
static void take(Step step)
{
    unsigned givers[MOST_RANKS] = {0};
    givers[step.rank] = take_ownership(&step);
    add_hand_overs(givers);
    add_transfer(step);
}

/* The same bytes, as far as the rank knows the file to reach. */
static Step read_of(Step step)
{
    Request request = step.request;
    step.action = READ;
    step.rewrites = 0;
    step.request = request_at(READ, step.rank, request.view,
                              offset_at(request.view, request.position), request.length);
    return step;
}

/* A rank gets the bytes from `offset` on from their owners, and reads them, writes them or both. */
static void take_and_use(int rank, int64_t offset, int64_t length)
{
    /* A rank that would only wait keeps writing, so that blocks change while they are flushed. */
    Step meanwhile = draw_own_transfer(WRITE, rank);
    Step write = draw_transfer(WRITE, rank, offset, length);
    unsigned givers[MOST_RANKS] = {0};
    givers[rank] = take_ownership(&write);
    if (givers[rank]) {
        meanwhile.peer = __builtin_ctz(givers[rank]);
        meanwhile.rewrites = MOST_REWRITES;
        add_transfer(meanwhile);
    }
    add_hand_overs(givers);
    bool reads_first = chance(40);
    if (reads_first)
        add_transfer(read_of(write));
    if (!reads_first || chance(50))
        add_transfer(write);
    if (chance(20))
        add_transfer(read_of(write));
}

static void use_own_bytes(void)
{
    Action action = chance(65) ? WRITE : READ;
    Step step = draw_own_transfer(action, draw_rank());
    if (action == WRITE && chance(30))
        step.rewrites = draw_scaled(8);
    add_transfer(step);
}

static void take_last_write(void)
{
    Request last = state.last_write;
    int64_t skipped = chance(50) ? 0 : draw(0, most(last.length - 1, 0));
    int rank = draw_rank();
    take_and_use(rank, offset_at(last.view, last.position + skipped), draw_scaled(300));
}

static void take_contended_bytes(void)
{
    int rank = draw_rank();
    int64_t offset = state.contended + draw(0, BLOCK - 1);
    take_and_use(rank, offset, draw_scaled(2 * BLOCK));
}

/* Again and again, one rank writes a few bytes and another overwrites them, while a third rank keeps
 * writing in the same block. Each pair has new bytes, so that a loss is still there to be read. */
static void overwrite_beside_a_writer(void)
{
    int first = draw_rank(), second = draw_rank(), neighbour = draw_rank();
    int64_t offset = state.contended + draw(0, BLOCK - 1);
    bool has_neighbour = neighbour != first && neighbour != second;
    if (has_neighbour) {
        Step write = draw_own_transfer(WRITE, neighbour);
        write.peer = second;
        write.rewrites = MOST_REWRITES;
        add_transfer(write);
    }
    for (int pairs = draw(2, 8); pairs > 0; pairs--) {
        int64_t length = draw_scaled(64);
        take(draw_transfer(WRITE, first, offset, length));
        offset = offset_at(state.last_write.view, state.last_write.position);
        int64_t end = end_of(state.last_write);
        take(draw_transfer(WRITE, second, offset, length));
        offset = end;
    }
    if (has_neighbour)
        add((Step) {.action = HAND_OVER, .rank = second, .peer = neighbour});
}

/* Within the file or a little beyond, so that it grows by steps and gets holes. */
static int64_t draw_offset(void)
{
    int64_t limit = state.script->config.size_limit;
    return draw(0, least(state.size + limit / 8, limit - 1));
}

static int64_t draw_long_length(void)
{
    return draw(BLOCK, state.script->config.size_limit / (chance(25) ? 2 : 12) + BLOCK);
}

static void take_long_run(void)
{
    int rank = draw_rank();
    int64_t length = draw_long_length();
    int64_t offset = chance(30) ? most(state.contended - draw(0, length), 0) : draw_offset();
    take_and_use(rank, offset, length);
}

/* Reads the contended block's last state before the ranks leave it for another. */
static void move_contention(void)
{
    take(draw_transfer(READ, draw_rank(), state.contended, BLOCK));
    int64_t offset = chance(30) ? state.size : draw_offset();
    state.contended = least(offset, state.script->config.size_limit - BLOCK) / BLOCK * BLOCK;
}

static bool shared_views_are_disjoint(void)
{
    for (int rank = 1; rank < state.ranks; rank++) {
        View first = state.shared_view[0], before = state.shared_view[rank - 1];
        View view = state.shared_view[rank];
        if (view.period != first.period || view.displacement < before.displacement + before.piece ||
            view.displacement + view.piece > first.displacement + first.period)
            return false;
    }
    return true;
}

/* The ranks interleave if their views keep them apart. Otherwise each follows the one before. */
static void transfer_collectively(void)
{
    Action action = chance(65) ? WRITE : READ;
    bool nonblocking = chance(20), interleaved = shared_views_are_disjoint();
    int64_t offset = chance(50) ? state.contended : draw_offset();
    int64_t length = chance(50) ? draw_long_length() : draw_scaled(BLOCK);
    Step parts[MOST_RANKS];
    unsigned givers[MOST_RANKS] = {0};
    for (int rank = 0; rank < state.ranks; rank++) {
        Request request =
            request_at(action, rank, state.shared_view[rank], offset, chance(10) ? 0 : length);
        parts[rank] = (Step) {.action = action, .rank = rank, .request = request, .peer = NOBODY,
                              .collective = true, .nonblocking = nonblocking};
        givers[rank] = take_ownership(&parts[rank]);
        if (!interleaved)
            offset = most(offset, end_of(request));
    }
    add_hand_overs(givers);
    for (int rank = 0; rank < state.ranks; rank++)
        add_transfer(parts[rank]);
}

static void set_views(void)
{
    bool interleaved = chance(40);
    int64_t scale = chance(50) ? 100 : 3 * BLOCK, period = 0;
    for (int rank = 0; rank < state.ranks; rank++) {
        if (interleaved) {
            state.shared_view[rank] = (View) {period, draw(1, scale), 0};
            period += state.shared_view[rank].piece + (chance(25) ? draw_scaled(scale) : 0);
        } else {
            state.shared_view[rank] = draw_view();
        }
    }
    for (int rank = 0; rank < state.ranks; rank++) {
        if (interleaved)
            state.shared_view[rank].period = period;
        add((Step) {.action = SET_VIEW, .rank = rank, .request.view = state.shared_view[rank]});
    }
}

static void set_private_open(int rank, bool is_open)
{
    if (state.has_private_open[rank] != is_open)
        add((Step) {.action = is_open ? OPEN : CLOSE, .rank = rank, .open = PRIVATE});
    state.has_private_open[rank] = is_open;
}

static void toggle_private_open(void)
{
    int rank = draw_rank();
    set_private_open(rank, state.script->config.private_opens && !state.has_private_open[rank]);
}

/* The close before it and the open order all ranks, so every byte is free again. */
static void open_shared(void)
{
    add_for_all(OPEN, 0);
    memset(state.owners, NOBODY, state.script->config.size_limit);
    for (int rank = 0; rank < state.ranks; rank++)
        state.known_size[rank] = state.size;
    set_views();
    for (int rank = 0; rank < state.ranks; rank++)
        if (state.script->config.private_opens && chance(80))
            set_private_open(rank, true);
}

static void reopen(void)
{
    bool closes_all = chance(60);
    for (int rank = 0; rank < state.ranks && closes_all; rank++)
        set_private_open(rank, false);
    add_for_all(CLOSE, 0);
    if (closes_all && state.script->config.defers && chance(60)) {
        bool deletes = chance(35);
        add_for_all(deletes ? DELETE : RENAME, draw_rank());
        state.script->largest_size = most(state.script->largest_size, state.size);
        state.size = deletes ? 0 : state.size;
    }
    open_shared();
    /* Reads go to flash only until an open's first write, which then races with those copies. */
    for (int reads = chance(70) ? 2 * state.ranks : 0; reads > 0; reads--) {
        int rank = draw_rank();
        int64_t offset = chance(30) ? state.contended : draw(0, state.size);
        take(draw_transfer(READ, rank, offset, draw_long_length()));
    }
}

/* Only upward, since a rank that lags may still be writing anywhere below the present size. */
static void grow(void)
{
    state.size = least(state.size + draw_scaled(8 * BLOCK), state.script->config.size_limit);
    add_for_all(SET_SIZE, state.size);
    for (int rank = 0; rank < state.ranks; rank++)
        state.known_size[rank] = state.size;
}

static Step draw_rank_and_open(Action action)
{
    int rank = draw_rank();
    Open open = state.has_private_open[rank] && chance(50) ? PRIVATE : SHARED;
    return (Step) {.action = action, .rank = rank, .open = open};
}

static void get_size(void)
{
    Step step = draw_rank_and_open(GET_SIZE);
    step.value = state.known_size[step.rank];
    add(step);
}

/* On the shared open these calls are collective. */
static void add_on_any_open(Action action, int64_t value)
{
    Step step = draw_rank_and_open(action);
    step.rank = step.open == SHARED ? ALL_RANKS : step.rank;
    step.value = value;
    add(step);
}

static void set_atomicity(void)
{
    add_on_any_open(SET_ATOMICITY, chance(40));
}

static void sync_an_open(void)
{
    add_on_any_open(SYNC, 0);
}

/* The ranks wake one by one, around the time at which the driver starts its background work. */
static void pause_all(void)
{
    for (int rank = 0; rank < state.ranks; rank++)
        add((Step) {.action = PAUSE, .rank = rank, .value = QUIET_MILLISECONDS + draw(0, 30)});
}

static const struct {
    void (*make)(void);
    int weight;
} moves[] = {
    {use_own_bytes, 1500},
    {take_last_write, 1000},
    {take_contended_bytes, 300},
    {overwrite_beside_a_writer, 250},
    {take_long_run, 220},
    {move_contention, 200},
    {transfer_collectively, 130},
    {get_size, 100},
    {set_views, 50},
    {toggle_private_open, 30},
    {sync_an_open, 30},
    {set_atomicity, 20},
    {reopen, 15},
    {grow, 10},
    {pause_all, 2},
};

static void make_move(void)
{
    int total = 0, move = 0;
    for (int i = 0; i < COUNT_OF(moves); i++)
        total += moves[i].weight;
    for (int64_t left = draw(0, total - 1); left >= moves[move].weight; move++)
        left -= moves[move].weight;
    moves[move].make();
}

void script_draw(Script *script, uint64_t seed, int ranks)
{
    script->config = config_draw(seed);
    script->count = 0;
    script->largest_size = 0;
    memset(&state, 0, sizeof state);
    state.script = script;
    state.ranks = ranks;
    state.last_write.view = WHOLE_FILE;
    state.owners = malloc(script->config.size_limit);
    assert(state.owners != NULL && ranks <= MOST_RANKS);

    open_shared();
    /* Two syncs for each message make a move several times as slow. */
    for (int left = script->config.sync_visibility ? MOVES / 3 : MOVES; left > 0; left--)
        make_move();
    for (int rank = 0; rank < ranks; rank++)
        set_private_open(rank, false);
    add_for_all(CLOSE, 0);
    script->final_size = state.size;
    script->largest_size = most(script->largest_size, state.size);
    free(state.owners);
}

void script_print_step(const Script *script, int index, FILE *stream)
{
    static const char *const names[] = {
        [WRITE] = "write",       [READ] = "read",         [HAND_OVER] = "hand over",
        [GET_SIZE] = "get size", [SET_SIZE] = "set size", [SET_VIEW] = "set view",
        [SYNC] = "sync",         [OPEN] = "open",         [SET_ATOMICITY] = "set atomicity",
        [CLOSE] = "close",       [PAUSE] = "pause",       [RENAME] = "rename",
        [DELETE] = "delete",
    };
    const Step *step = &script->steps[index];
    Request request = step->request;
    fprintf(stream, "step %d, ", index);
    if (step->rank == ALL_RANKS)
        fprintf(stream, "all ranks: ");
    else
        fprintf(stream, "rank %d: ", step->rank);
    fprintf(stream, "%s%s%s", step->nonblocking ? "nonblocking " : "",
            step->collective ? "collective " : "", names[step->action]);
    if (step->action == HAND_OVER)
        fprintf(stream, " to rank %d", step->peer);
    else if (step->action == WRITE || step->action == READ)
        fprintf(stream, " of %" PRId64 " bytes from offset %" PRId64, request.length,
                offset_at(request.view, request.position));
    else if (step->value)
        fprintf(stream, " %" PRId64, step->value);
    if (is_strided(request.view))
        fprintf(stream, ", %" PRId64 " of every %" PRId64, request.view.piece, request.view.period);
    fprintf(stream, "%s\n", step->open == PRIVATE ? ", private open" : "");
}
