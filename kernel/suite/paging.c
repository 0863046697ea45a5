/* Futexes on pages that are absent, read-only, copied or shared. */
#include "check.h"

/* The kernel's two calls for this program: see src/mm/tripwire.rs. */
enum { SYS_EVICT_AFTER_READ = 1000, SYS_FAULTS_UNDER_LOCK };

static long faults_under_lock(void) { return CALL(SYS_FAULTS_UNDER_LOCK); }

static void *wait_for_7(void *word) { return (void *)futex(word, FUTEX_WAIT, 7, NULL); }

static uint32_t *new_7(int sharing) {
    uint32_t *word = map(PAGE, sharing);
    *word = 7;
    return word;
}

/* Starts a waiter whose page goes after the first comparison, so that the second one faults. */
static void wait_with_eviction(int sharing) {
    uint32_t *word = new_7(sharing);
    long before = faults_under_lock();
    CALL(SYS_EVICT_AFTER_READ, word);
    pthread_t thread = start(wait_for_7, word);
    AWAIT(waiters(word, 0) == 1);
    EQUAL(faults_under_lock(), before + 1);
    EQUAL(futex(word, FUTEX_WAKE, 1, NULL), 1);
    OK(join(thread));
}

static void a_wait_retries_when_its_page_is_absent_under_the_lock(void) {
    wait_with_eviction(MAP_PRIVATE);
    wait_with_eviction(MAP_SHARED);
}

static void a_wait_on_a_present_page_does_not_retry(void) {
    long before = faults_under_lock();
    EQUAL(futex(new_7(MAP_PRIVATE), FUTEX_WAIT, 7, &(struct timespec){0, 1000}), -ETIMEDOUT);
    EQUAL(faults_under_lock(), before);
}

static long add_one(uint32_t *word) {
    int op = FUTEX_OP(FUTEX_OP_ADD, 1, FUTEX_OP_CMP_EQ, 0);
    return CALL(SYS_futex, word, FUTEX_WAKE_OP_PRIVATE, 1, 1, word, op);
}

static void add_one_to_a_copy(void *argument) {
    volatile uint32_t *word = argument;
    EQUAL(*word, 7); /* The page is now present, but read-only. */
    long before = faults_under_lock();
    OK(add_one(argument));
    EQUAL(faults_under_lock(), before + 1);
    EQUAL(*word, 8);
}

static void wake_op_breaks_copy_on_write(void) {
    uint32_t *word = new_7(MAP_PRIVATE);
    OK(reap(spawn(add_one_to_a_copy, word)));
    EQUAL(*word, 7);
}

static void wake_nobody(void *word) { EQUAL(futex(word, FUTEX_WAKE, 1, NULL), 0); }
static void wake_one(void *word) { EQUAL(futex(word, FUTEX_WAKE, 1, NULL), 1); }
static void hold_the_pages(void *unused __attribute__((unused))) { pause(); }

static void a_waiter_stays_with_its_process_across_a_copy(void) {
    uint32_t *word = new_7(MAP_PRIVATE);
    pthread_t thread = start(wait_for_7, word);
    AWAIT(waiters(word, 0) == 1);
    OK(reap(spawn(wake_nobody, word)));
    pid_t holder = spawn(hold_the_pages, NULL);
    *word = 8; /* The word moves to a new frame. */
    wake_one(word);
    OK(join(thread));
    OK(kill(holder, SIGKILL));
    EQUAL(reap(holder), -SIGKILL);
}

static void shared_memory_is_one_futex_in_two_processes(void) {
    uint32_t *word = new_7(MAP_SHARED);
    pthread_t thread = start(wait_for_7, word);
    AWAIT(waiters(word, 0) == 1);
    OK(reap(spawn(wake_one, word)));
    OK(join(thread));
}

static void two_objects_at_one_address_are_two_futexes(void) {
    uint32_t *word = new_7(MAP_SHARED);
    start(wait_for_7, word); /* For ever. */
    AWAIT(waiters(word, 0) == 1);
    int flags = MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED;
    EQUAL(mmap(word, PAGE, PROT_READ | PROT_WRITE, flags, -1, 0), word);
    wake_nobody(word);
}

static void forbidden_memory_is_efault(void) {
    uint32_t *word = new_7(MAP_PRIVATE);
    OK(mprotect(word, PAGE, PROT_READ));
    EQUAL(futex(word, FUTEX_WAIT_PRIVATE, 0, NULL), -EAGAIN);
    EQUAL(futex(word, FUTEX_WAIT, 0, NULL), -EFAULT);
    EQUAL(add_one(word), -EFAULT);
    OK(munmap(word, PAGE));
    EQUAL(futex(word, FUTEX_WAIT_PRIVATE, 0, NULL), -EFAULT);
    EQUAL(futex(word, FUTEX_WAKE_PRIVATE, 1, NULL), 0);
    EQUAL(futex(word, FUTEX_WAKE, 1, NULL), -EFAULT);

    uint32_t *kernel = (uint32_t *)0x80200000;
    EQUAL(futex(kernel, FUTEX_WAIT_PRIVATE, 0, NULL), -EFAULT);
    EQUAL(futex(kernel, FUTEX_WAKE_PRIVATE, 1, NULL), -EFAULT);
    EQUAL(futex(kernel, FUTEX_LOCK_PI_PRIVATE, 0, NULL), -EFAULT);
    EQUAL(add_one(kernel), -EFAULT);
}

int main(void) {
    RUN(a_wait_retries_when_its_page_is_absent_under_the_lock);
    RUN(a_wait_on_a_present_page_does_not_retry);
    RUN(wake_op_breaks_copy_on_write);
    RUN(a_waiter_stays_with_its_process_across_a_copy);
    RUN(shared_memory_is_one_futex_in_two_processes);
    RUN(two_objects_at_one_address_are_two_futexes);
    RUN(forbidden_memory_is_efault);
}
