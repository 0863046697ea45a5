/* The kernel under the futexes: what the other programs take for granted, and bad requests. */
#include "check.h"

#define KERNEL_ADDRESS ((void *)0x80200000)

static void unknown_calls_are_enosys(void) {
    EQUAL(CALL(SYS_socket, 0, 0, 0), -ENOSYS);
    EQUAL(CALL(9999), -ENOSYS);
}

static void increment_both(void *argument) {
    int **words = argument;
    EQUAL(++*words[0], 2);
    EQUAL(++*words[1], 2);
}

static void fork_copies_private_memory_only(void) {
    int *words[] = {map(PAGE, MAP_PRIVATE), map(PAGE, MAP_SHARED)};
    *words[0] = *words[1] = 1;
    OK(reap(spawn(increment_both, words)));
    EQUAL(*words[0], 1);
    EQUAL(*words[1], 2);
}

static void memory_is_paged_on_demand(void) {
    size_t size = 16UL << 30;
    char *memory = map(size, MAP_PRIVATE | MAP_NORESERVE);
    memory[size - 1] = 1;
    EQUAL(memory[0] + memory[size / 2] + memory[size - 1], 1);
    OK(munmap(memory, size));
}

static void store(void *address) { *(volatile char *)address = 1; }

static void bad_stores_kill_the_program_only(void) {
    char *read_only = map(PAGE, MAP_PRIVATE);
    *read_only = 1;
    OK(mprotect(read_only, PAGE, PROT_READ));
    EQUAL(reap(spawn(store, read_only)), -SIGSEGV);
    EQUAL(reap(spawn(store, NULL)), -SIGSEGV);
    EQUAL(reap(spawn(store, KERNEL_ADDRESS)), -SIGSEGV);
}

static void bad_pointers_are_efault(void) {
    void *pointers[] = {(void *)8, KERNEL_ADDRESS, (void *)(1UL << 38), (void *)-8L};
    for (int i = 0; i < 4; i++) {
        EQUAL(CALL(SYS_write, 1, pointers[i], 8), -EFAULT);
        EQUAL(CALL(SYS_clock_gettime, CLOCK_MONOTONIC, pointers[i]), -EFAULT);
    }
    int fixed = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    CHECK(mmap(KERNEL_ADDRESS, PAGE, PROT_WRITE, fixed, -1, 0) == MAP_FAILED);
}

static void *set_flag(void *flag) {
    atomic_store((atomic_int *)flag, 1);
    return NULL;
}

static void spin_until_another_thread_runs(void *unused) {
    (void)unused;
    atomic_int flag = 0;
    OK(pin(0));
    start(set_flag, &flag);
    while (!flag)
        continue;
}

static void a_busy_thread_is_preempted(void) {
    OK(reap(spawn(spin_until_another_thread_runs, NULL)));
}

static void touch_new_memory(void *size) {
    char *memory = map((size_t)size, MAP_PRIVATE);
    for (size_t offset = 0; offset < (size_t)size; offset += PAGE)
        store(memory + offset);
}

static void running_out_of_memory_kills_the_program_only(void) {
    EQUAL(reap(spawn(touch_new_memory, (void *)(1L << 30))), -SIGKILL);
    touch_new_memory((void *)(1L << 20)); /* A child that has been reaped holds no memory. */
}

int main(void) {
    RUN(unknown_calls_are_enosys);
    RUN(fork_copies_private_memory_only);
    RUN(memory_is_paged_on_demand);
    RUN(bad_stores_kill_the_program_only);
    RUN(bad_pointers_are_efault);
    RUN(a_busy_thread_is_preempted);
    RUN(running_out_of_memory_kills_the_program_only);
}
