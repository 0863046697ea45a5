/* The tests of the C interface. `cargo xtask c` builds them for each library. */
#include "kernel.h"
#include <inttypes.h>

struct thread *self;
static int passes;

void fail(const char *file, int line, const char *what, int64_t found) {
    fprintf(stderr, "%s:%d: `%s` is %" PRId64 "\n", file, line, what, found);
    abort();
}

void expect(const char *file, int line, const char *what, int64_t found, int64_t wanted) {
    if (found != wanted)
        fail(file, line, what, found);
}

void passed(const char *name) {
    printf("ok   %s\n", name);
    fflush(stdout);
    passes++;
}

uintptr_t new_page(void) { return map(self->space, PAGE, KFUTEX_BACKING_ANONYMOUS, true); }

static void calls_before_init_are_refused(void) {
    EXPECT(kfutex_wake(&self->task, PAGE, 1, 0), -KFUTEX_EINVAL);
    EXPECT(kfutex_wake(&(kfutex_task){{0}}, PAGE, 1, 0), -KFUTEX_EINVAL);
}

static void bad_configurations_are_refused(void) {
    static char memory[1 << 14];
    kfutex_config good = {.user_end = USER_END}, bad[] = {{0}, good, good, good};
    bad[1].user_start = USER_END;
    bad[2].nodes = 2; /* NUMA is not enabled. */
    bad[3].default_node = 1;
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) {
        EXPECT(kfutex_init(&bad[i], memory, sizeof memory), -KFUTEX_EINVAL);
        EXPECT(kfutex_memory_size(&bad[i]), 0);
    }
    EXPECT(kfutex_enable_shared(NULL), -KFUTEX_EINVAL);
    EXPECT(kfutex_init(NULL, memory, sizeof memory), -KFUTEX_EINVAL);
    EXPECT(kfutex_init(&good, NULL, sizeof memory), -KFUTEX_EINVAL);
    EXPECT(kfutex_init(&good, memory, SIZE_MAX), -KFUTEX_EINVAL);
    EXPECT(kfutex_init(&good, memory, 64), -KFUTEX_ENOMEM);
    good.buckets = UINT32_MAX;
    EXPECT(kfutex_init(&good, memory, sizeof memory), -KFUTEX_ENOMEM);
}

static void init_needs_just_the_size_that_it_names(void) {
    static char *memory; /* On the heap, where an overrun shows. */
    kfutex_config config = full_config();
    config.buckets = 4; /* So that words collide. */
    size_t size = kfutex_memory_size(&config);
    memory = memset(malloc(1 + size), 0xa5, 1 + size);
    EXPECT(kfutex_init(&config, memory + 1, size - 1), -KFUTEX_ENOMEM);
    EXPECT(counts.node_memories, 0);
    EXPECT(kfutex_init(&config, memory + 1, size), 0);
    EXPECT(counts.node_memories, PART > 1);
    EXPECT(kfutex_init(&config, memory + 1, size), -KFUTEX_EINVAL);
}

/* With no feature enabled, what needs one is an error. */
static void features_are_off_until_enabled(void) {
    static char memory[1 << 14];
    EXPECT(kfutex_init(&(kfutex_config){.user_end = USER_END}, memory, sizeof memory), 0);
    uintptr_t word = new_page();
    self->has_signal = true;
    EXPECT(kfutex_wait(&self->task, word, 0, 1, 0), -KFUTEX_ETIMEDOUT);
    EXPECT(kfutex_wake(&self->task, word, 1, KFUTEX_SHARED), -KFUTEX_ENOSYS);
    EXPECT(kfutex_wake(&self->task, word | TAG, 1, 0), -KFUTEX_EFAULT);
#if PART > 1
    uint64_t *waiters = host(self->space, word + 64);
    for (int i = 0; i < 3; i++)
        waiters[3 * i + 1] = word, waiters[3 * i + 2] = 2; /* FUTEX2_SIZE_U32 */
    EXPECT(SYS(self, FUTEX_WAITV, word + 64, 3), -KFUTEX_ENOMEM);
    EXPECT(SYS(self, FUTEX_WAKE, word, 1, 1, 0), -KFUTEX_EINVAL); /* FUTEX2_SIZE_U8 */
#endif
#if PART > 2
    EXPECT(kfutex_zircon_wake(&self->task, word, 1), -2); /* ZX_ERR_NOT_SUPPORTED */
#endif
    self->space->pages[word / PAGE].is_absent = true;
    EXPECT(kfutex_wait(&self->task, word, 0, 1, 0), -KFUTEX_EFAULT);
}

int main(int count, char **arguments) {
    CHECK(count == 2);
    const char *mode = arguments[1];
    self = thread_new(space_new());
    RUN(calls_before_init_are_refused);
    RUN(bad_configurations_are_refused);
    if (strcmp(mode, "plain") == 0)
        RUN(features_are_off_until_enabled);
    else
        RUN(init_needs_just_the_size_that_it_names);

    if (strcmp(mode, "panic") == 0)
        kfutex_wake(&self->task, map(self->space, PAGE, 99, true), 1, KFUTEX_SHARED);
#ifdef TESTKIT
    if (strcmp(mode, "testkit") == 0 || strcmp(mode, "flawed") == 0) {
        is_flawed = mode[0] == 'f';
        return run_testkit();
    }
#endif
    if (strcmp(mode, "calls") == 0) {
        test_part1();
#if PART > 1
        test_part2();
#endif
#if PART > 2
        test_part3();
#endif
        test_workloads();
    }
    printf("%d passed, 0 failed\n", passes);
    return 0;
}
