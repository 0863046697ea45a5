/* Keys, page permissions, atomic updates and word sizes. */
#include "check.h"
#include <sys/shm.h>
#include <sys/stat.h>

#define ROUNDS 2000

static long add_one(word *at) {
    static word nobody;
    return futex(&nobody, FUTEX_WAKE_OP_PRIVATE, 0, NULL, at, FUTEX_OP(FUTEX_OP_ADD, 1, 0, 0));
}

/* Three words: the sum, the count of this side's additions, and a flag to stop. */
static void *add_in_user_space(void *words) {
    word *at = words;
    for (; !at[2]; at[1]++)
        at[0]++;
    return NULL;
}

static void add_through_futex(word *at) {
    UNTIL(at[1] > 0);
    for (int round = 0; round < ROUNDS; round++)
        CHECK(add_one(at) == 0);
    at[2] = 1;
}

static void updates_are_atomic_against_a_thread(void) {
    static word at[3];
    pthread_t rival = spawn(add_in_user_space, at);
    add_through_futex(at);
    join(rival);
    CHECK(at[0] == at[1] + ROUNDS);
}

static void updates_are_atomic_against_a_process(void) {
    word *at = shared_page();
    pid_t child = forked();
    if (child == 0) {
        add_through_futex(at);
        _exit(0);
    }
    add_in_user_space(at);
    CHECK(status_of(child, 0) == 0 && at[0] == at[1] + ROUNDS);
}

/* Adds to the first word of its standard input, a file, until the second is set. Prints how often.
 */
static void add_in_a_file(void) {
    word *at = map(MAP_SHARED, STDIN_FILENO, 0);
    int additions = 0;
    for (; !at[1]; additions++)
        CHECK(add_one(at) == 0);
    printf("%d", additions);
}

static int sized(int fd) {
    CHECK(fd >= 0 && ftruncate(fd, 8192) == 0);
    return fd;
}

static void same_futex(word *first, word *second, word *unrelated) {
    pthread_t waiter = spawn_waiter(first);
    CHECK(wake(unrelated) == 0 && wake(second) == 1 && join(waiter) == 0);
}

static void one_object_at_two_addresses(void) {
    int fd = sized(memfd_create("words", 0));
    word *whole = mmap(NULL, 8192, PROT_READ, MAP_SHARED, fd, 0);
    same_futex(whole + 1024, map(MAP_SHARED, fd, 4096), map(MAP_PRIVATE, fd, 4096));
}

static void a_system_v_segment(void) {
    int id = shmget(IPC_PRIVATE, 4096, 0600);
    if (id < 0)
        skip("System V shared memory is not available");
    word *first = shmat(id, NULL, 0), *second = shmat(id, NULL, SHM_RDONLY);
    CHECK(shmctl(id, IPC_RMID, NULL) == 0);
    same_futex(first, second, shared_page());
}

static void private_memory_is_not_shared_by_fork(void) {
    static word at;
    pthread_t waiter = spawn_waiter(&at);
    pid_t child = forked();
    if (child == 0)
        _exit(wake(&at));
    CHECK(status_of(child, 0) == 0 && wake(&at) == 1 && join(waiter) == 0);
}

/* Maps a new nameless file in the current folder, and gives its inode number. */
static word *map_new_file(ino_t *number) {
    int fd = open(".", O_TMPFILE | O_RDWR, 0600);
    if (fd < 0)
        skip("this file system lacks O_TMPFILE");
    struct stat file;
    CHECK(fstat(sized(fd), &file) == 0);
    *number = file.st_ino;
    word *at = map(MAP_SHARED, fd, 0);
    CHECK(close(fd) == 0);
    return at;
}

static void a_reused_inode_is_another_object(void) {
    for (int attempt = 0; attempt < 20; attempt++) {
        ino_t old_number, new_number;
        word *old = map_new_file(&old_number);
        spawn_waiter(old);
        CHECK(munmap(old, 4096) == 0);
        CHECK(wake(map_new_file(&new_number)) == 0);
        if (old_number == new_number)
            return;
    }
    skip("this file system did not reuse an inode number");
}

static void check_permissions(void) {
    word *at = map(MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(add_one(at) == 0 && *at == 1);
    CHECK(mprotect(at, 4096, PROT_READ) == 0);
    CHECK(add_one(at) == -EFAULT && *at == 1);
    CHECK(futex(at, FUTEX_WAIT_PRIVATE, 0, NULL, NULL, 0) == -EAGAIN);
    CHECK(mprotect(at, 4096, PROT_NONE) == 0);
    CHECK(futex(at, FUTEX_WAIT_PRIVATE, 0, NULL, NULL, 0) == -EFAULT);
    CHECK(futex(at, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0) == 0 && wake(at) == -EFAULT);

    word *untouched = mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(wake(untouched) == -EFAULT && wake(NULL) == -EFAULT);
}

static void page_permissions_hold(void) {
    check_permissions();
    word *past_the_end = map(MAP_SHARED, memfd_create("empty", 0), 0);
    CHECK(add_one(past_the_end) == -EFAULT && wake(past_the_end) == -EFAULT);
    check_permissions();
    if (sizeof(void *) == 8)
        CHECK(futex((word *)-4096, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0) == -EFAULT);
}

static long i386_futex(long number, word *at, int op, uint32_t value, void *timeout) {
    int result;
    __asm__ volatile("int $0x80"
                     : "=a"(result)
                     : "a"(number), "b"(at), "c"(op), "d"(value), "S"(timeout)
                     : "memory");
    return result;
}

static void i386_calls_meet_native_ones(void) {
    enum { FUTEX_TIME32 = 240, FUTEX_TIME64 = 422 };
    word *at = map(MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
    pid_t probe = forked();
    if (probe == 0)
        _exit(i386_futex(FUTEX_TIME32, at, FUTEX_WAKE, 1, NULL) == 1);
    if (status_of(probe, 0) != 0)
        skip("this kernel has no i386 calls");

    pthread_t waiter = spawn_waiter(at);
    CHECK(i386_futex(FUTEX_TIME32, at, FUTEX_WAKE, 1, NULL) == 1 && join(waiter) == 0);
    /* One millisecond in 32-bit fields; a negative number of seconds in 64-bit ones. */
    at[3] = 1000000;
    CHECK(i386_futex(FUTEX_TIME32, at, FUTEX_WAIT, 0, at + 2) == -ETIMEDOUT);
    at[3] = -1;
    CHECK(i386_futex(FUTEX_TIME64, at, FUTEX_WAIT, 0, at + 2) == -EINVAL);
}

/* Prints what futex_wait gives for a mismatch and futex_wake for a NUMA hint, at each size. */
static void print_word_sizes(void) {
    enum { WAKE = 454, WAIT = 455, NUMA = 4, PRIVATE = 128 };
    unsigned char *bytes = shared_page();
    for (int size = 0; size < 4; size++) {
        int width = 1 << size;
        unsigned long all = ULONG_MAX >> (size == 3 ? 0 : sizeof all * 8 - width * 8);
        memset(bytes, 0xff, 32);
        long waited = checked(syscall(WAIT, bytes, 0L, all, size | PRIVATE, NULL, 0));
        syscall(WAKE, bytes, all, 1, size | PRIVATE | NUMA);
        int written = 0;
        for (int index = 0; index < 32; index++)
            written += bytes[index] != 0xff;
        printf("%d:%s,%d ", width,
               waited == -EAGAIN   ? "EAGAIN"
               : waited == -EINVAL ? "EINVAL"
                                   : "?",
               written);
    }
}

/* Once a page of a private mapping has been copied, making it read-only does not give it back. */
static void a_copied_page_is_not_the_files(void) {
    int fd = sized(memfd_create("words", 0));
    word *file = map(MAP_SHARED, fd, 0), *written = map(MAP_PRIVATE, fd, 0);
    word *used = map(MAP_PRIVATE, fd, 0), *untouched = map(MAP_PRIVATE, fd, 0);
    pthread_t waiter = spawn_waiter(file);
    written[1] = 1;
    /* A shared futex call on a writable page copies it too. */
    CHECK(wake(used) == 0);
    CHECK(mprotect(written, 4096, PROT_READ) == 0 && wake(written) == -EFAULT);
    CHECK(mprotect(used, 4096, PROT_READ) == 0 && wake(used) == -EFAULT);
    CHECK(mprotect(untouched, 4096, PROT_READ) == 0 && wake(untouched) == 1 && join(waiter) == 0);
}

static void a_store_that_runs_off_its_mapping_writes_nothing(void) {
    char *pages = mmap(NULL, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(pages != MAP_FAILED && munmap(pages + 4096, 4096) == 0);
    for (size_t room = 1; room < sizeof(size_t); room++) {
        void *head;
        char *length = pages + 4096 - room;
        CHECK(checked(syscall(SYS_get_robust_list, 0, &head, length)) == -EFAULT && *length == 0);
    }
}

int main(int argc, char **argv) {
    SCENARIO(updates_are_atomic_against_a_thread)
    SCENARIO(updates_are_atomic_against_a_process)
    SCENARIO(one_object_at_two_addresses)
    SCENARIO(a_system_v_segment)
    SCENARIO(private_memory_is_not_shared_by_fork)
    SCENARIO(a_reused_inode_is_another_object)
    SCENARIO(page_permissions_hold)
    SCENARIO(i386_calls_meet_native_ones)
    HELPER(print_word_sizes)
    SCENARIO(a_copied_page_is_not_the_files)
    SCENARIO(a_store_that_runs_off_its_mapping_writes_nothing)
    HELPER(add_in_a_file)
    return 2;
}
