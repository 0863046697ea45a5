/* The futex2 calls: waitv, words of every size, and NUMA hints. Usage: futex2 NODES */
#include "check.h"

enum { SYS_WAKE = 454, SYS_WAIT, SYS_REQUEUE };
enum { U8, U16, U32, U64, NUMA, PRIVATE = 128 };

static int nodes;

/* Every bit of a word of the size in `flags`. */
static uint64_t ones(uint32_t flags) { return UINT64_MAX >> (64 - (8 << (flags & 3))); }

static struct futex_waitv word_at(void *address, uint32_t flags, uint64_t value) {
    return (struct futex_waitv){.val = value, .uaddr = (uintptr_t)address, .flags = flags};
}

static long wake(struct futex_waitv word) {
    return CALL(SYS_WAKE, word.uaddr, ones(word.flags), INT_MAX, word.flags);
}

static void *wait_on(void *argument) {
    struct futex_waitv *word = argument;
    return (void *)CALL(SYS_WAIT, word->uaddr, word->val, ones(word->flags), word->flags, NULL, 0);
}

static void await_waiter(struct futex_waitv word) {
    struct futex_waitv pair[] = {word, word};
    long found;
    AWAIT((found = CALL(SYS_REQUEUE, pair, 0, 0, INT_MAX)) != 0);
    EQUAL(found, 1);
}

static struct futex_waitv list[FUTEX_WAITV_MAX];

static long wait_on_list(const struct timespec *deadline) {
    return CALL(SYS_futex_waitv, list, FUTEX_WAITV_MAX, 0, deadline, CLOCK_MONOTONIC);
}

static void *wait_on_list_for_ever(void *unused __attribute__((unused))) {
    return (void *)wait_on_list(NULL);
}

/* The longest list, of untouched pages, private and shared by turns. */
static void waitv(void) {
    for (int i = 0; i < FUTEX_WAITV_MAX; i++)
        list[i] = i % 2 ? word_at(map(PAGE, MAP_SHARED), U32, 0)
                        : word_at(map(PAGE, MAP_PRIVATE), U32 | PRIVATE, 0);
    int chosen[] = {0, 77, FUTEX_WAITV_MAX - 1};
    for (int i = 0; i < 3; i++) {
        pthread_t thread = start(wait_on_list_for_ever, NULL);
        await_waiter(list[FUTEX_WAITV_MAX - 1]);
        EQUAL(wake(list[chosen[i]]), 1);
        EQUAL(join(thread), chosen[i]);
    }
    struct timespec soon = timespec_of(now(CLOCK_MONOTONIC) + MILLISECOND);
    EQUAL(wait_on_list(&soon), -ETIMEDOUT);
    list[100].val = 1;
    EQUAL(wait_on_list(NULL), -EAGAIN);
    for (int i = 0; i < FUTEX_WAITV_MAX; i++)
        EQUAL(wake(list[i]), 0);
}

/* Each byte differs, so a load of the wrong size or place does not match. */
static void words_of_every_size(void) {
    _Alignas(8) uint8_t bytes[24];
    for (int i = 0; i < 24; i++)
        bytes[i] = 0x80 + i;
    for (uint32_t flags = U8; flags <= U64; flags++) {
        int size = 1 << flags;
        uint64_t value = 0;
        memcpy(&value, bytes + size, size);
        struct futex_waitv word = word_at(bytes + size, flags | PRIVATE, value);
        pthread_t thread = start(wait_on, &word);
        await_waiter(word);
        EQUAL(wake(word_at(bytes, word.flags, 0)), 0);
        EQUAL(wake(word_at(bytes + 2 * size, word.flags, 0)), 0);
        EQUAL(wake(word), 1);
        OK(join(thread));
        word.val ^= 1UL << (8 * size - 1);
        EQUAL(wait_on(&word), -EAGAIN);
    }
}

struct hinted {
    _Alignas(8) uint32_t value;
    atomic_int node;
};

static void a_hint_of_any_node_becomes_the_waiters(void) {
    int seen = 0;
    for (int hart = 0; pin(hart) == 0; hart++) {
        unsigned node;
        OK(getcpu(NULL, &node));
        seen |= 1 << node;
        struct hinted pair = {0, -1};
        struct futex_waitv word = word_at(&pair, U32 | NUMA | PRIVATE, 0);
        pthread_t thread = start(wait_on, &word);
        AWAIT(pair.node != -1);
        EQUAL(pair.node, node);
        OK(pin(0));
        await_waiter(word);
        EQUAL(wake(word), 1);
        OK(join(thread));
    }
    EQUAL(seen, (1 << nodes) - 1);
}

static void each_node_has_its_own_table(void) {
    for (int node = 0; node < nodes; node++) {
        struct hinted pair = {0, node};
        struct futex_waitv word = word_at(&pair, U32 | NUMA | PRIVATE, 0);
        pthread_t thread = start(wait_on, &word);
        await_waiter(word);
        for (pair.node = 0; pair.node < nodes; pair.node++)
            if (pair.node != node)
                EQUAL(wake(word), 0);
        EQUAL(wake(word), -EINVAL); /* One past the last node. */
        pair.node = node;
        EQUAL(wake(word), 1);
        OK(join(thread));
    }
}

int main(int count, char **arguments) {
    EQUAL(count, 2);
    nodes = atoi(arguments[1]);
    RUN(waitv);
    RUN(words_of_every_size);
    RUN(a_hint_of_any_node_becomes_the_waiters);
    RUN(each_node_has_its_own_table);
}
