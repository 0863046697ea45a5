/* Threads, and their hooks. Parts 1 and 2 park by a token, and part 3 by a mark. */
#include "kernel.h"
#include <time.h>

struct counts counts;
bool is_flawed;
void (*_Atomic before_unpark)(struct thread *);

static _Thread_local uintptr_t locks_held;
static _Thread_local int preemption_disables;
static pthread_mutex_t table_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct thread *table;

kfutex_config full_config(void) {
    kfutex_config config = {.seed = 7, .user_start = PAGE, .user_end = USER_END};
    kfutex_enable_shared(&config);
    kfutex_enable_paging(&config);
    kfutex_enable_signals(&config);
    kfutex_enable_priorities(&config);
    kfutex_enable_tags(&config);
#if PART > 1
    kfutex_enable_waitv(&config);
    kfutex_enable_yield(&config);
    kfutex_enable_lookup(&config);
    kfutex_enable_pid_namespaces(&config);
    kfutex_enable_all_sizes(&config);
    kfutex_enable_numa(&config);
    config.nodes = 2;
    config.default_node = 1;
    config.robust_limit = 100;
#endif
#if PART > 2
    kfutex_enable_prepare_park(&config);
    kfutex_enable_preemption(&config);
    kfutex_enable_zircon(&config);
    config.owner_locks = 4;
#endif
    return config;
}

void check_unlocked(void) { EXPECT(locks_held, 0); }

/* The flags are the depth, which shows that each lock gets its own back, in reverse order. The
 * lock's last byte is the one in use, which shows that all of them are the kernel's. */
uintptr_t kfutex_kernel_lock(void *lock) {
    CHECK((uintptr_t)lock % 8 == 0 && locks_held < 4);
    UNTIL(!atomic_exchange_explicit((atomic_bool *)lock + KFUTEX_LOCK_SIZE - 1, true,
                                    memory_order_acquire));
    return ~locks_held++;
}

void kfutex_kernel_unlock(void *lock, uintptr_t flags) {
    EXPECT(~flags, --locks_held);
    atomic_store_explicit((atomic_bool *)lock + KFUTEX_LOCK_SIZE - 1, false, memory_order_release);
}

static clockid_t host_clock(uint32_t clock) {
    CHECK(clock == KFUTEX_CLOCK_MONOTONIC || clock == KFUTEX_CLOCK_REALTIME);
    return clock == KFUTEX_CLOCK_REALTIME ? CLOCK_REALTIME : CLOCK_MONOTONIC;
}

uint64_t kfutex_kernel_now(void *thread, uint32_t clock) {
    (void)thread;
    check_unlocked();
    struct timespec now;
    clock_gettime(host_clock(clock), &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

static void set_blocked(struct thread *thread, bool is_blocked) {
    check_unlocked();
    pthread_mutex_lock(&thread->mutex);
    thread->is_blocked = is_blocked;
    pthread_mutex_unlock(&thread->mutex);
}

void kfutex_kernel_prepare_park(void *thread) { set_blocked(thread, true); }
void kfutex_kernel_cancel_park(void *thread) { set_blocked(thread, false); }

void kfutex_kernel_park(void *opaque, uint64_t deadline, uint32_t clock) {
    struct thread *thread = opaque;
    check_unlocked();
    EXPECT(preemption_disables, 0);
    thread->last_deadline = deadline;
    thread->last_clock = clock;
    struct timespec at = {(time_t)(deadline / 1000000000), (long)(deadline % 1000000000)};
    pthread_mutex_lock(&thread->mutex);
    if (PART > 2 ? thread->is_blocked : !thread->has_token) {
        thread->is_parked = true;
        pthread_cond_clockwait(&thread->changed, &thread->mutex, host_clock(clock), &at);
    }
    thread->is_parked = thread->is_blocked = thread->has_token = false;
    pthread_mutex_unlock(&thread->mutex);
}

static void rouse(struct thread *thread) {
    pthread_mutex_lock(&thread->mutex);
    thread->is_blocked = false;
    thread->has_token = true;
    pthread_cond_signal(&thread->changed);
    pthread_mutex_unlock(&thread->mutex);
}

void kfutex_kernel_unpark(void *thread) {
    check_unlocked();
    void (*hook)(struct thread *) = before_unpark;
    if (hook)
        hook(thread);
    rouse(thread);
}

void thread_signal(struct thread *thread) {
    thread->has_signal = true;
    rouse(thread);
}

bool kfutex_kernel_signal_pending(void *thread) {
    check_unlocked();
    return is_flawed || ((struct thread *)thread)->has_signal;
}

void kfutex_kernel_panic(const char *message) {
    printf("panic hook: %s\n", message);
    fflush(stdout);
    _Exit(3);
}

void kfutex_kernel_retain(void *thread) { CHECK(((struct thread *)thread)->references++ > 0); }

void kfutex_kernel_release(void *opaque) {
    struct thread *thread = opaque;
    if (--thread->references == 0) {
        check_unlocked();
        free(thread);
    }
}

uint16_t kfutex_kernel_priority(void *thread) { return ((struct thread *)thread)->priority; }

void kfutex_kernel_set_effective_priority(void *thread, uint16_t priority) {
    CHECK(locks_held > 0);
    ((struct thread *)thread)->effective = priority;
}

void kfutex_kernel_yield(void *thread) {
    (void)thread;
    check_unlocked();
    counts.yields++;
}

kfutex_task *kfutex_kernel_find(void *thread, uint64_t tid) {
    (void)thread;
    check_unlocked();
    pthread_mutex_lock(&table_mutex);
    struct thread *found = table;
    while (found && found->tid != tid)
        found = found->next;
    if (found)
        kfutex_kernel_retain(found);
    pthread_mutex_unlock(&table_mutex);
    return found ? &found->task : NULL;
}

bool kfutex_kernel_may_inspect(void *thread, void *other) {
    check_unlocked();
    return ((struct thread *)thread)->space == ((struct thread *)other)->space;
}

bool kfutex_kernel_may_boost(void *thread, void *owner) {
    (void)thread;
    check_unlocked();
    return !((struct thread *)owner)->is_kernel_thread;
}

uint32_t kfutex_kernel_tid(void *thread) { return ((struct thread *)thread)->tid; }

uint16_t kfutex_kernel_node(void *thread) {
    (void)thread;
    check_unlocked();
    return 1;
}

void kfutex_kernel_preempt_disable(void *thread) {
    (void)thread;
    counts.preempt_disables++;
    preemption_disables++;
}

void kfutex_kernel_preempt_enable(void *thread) {
    (void)thread;
    check_unlocked();
    CHECK(preemption_disables-- > 0);
}

struct thread *thread_new(struct space *space) {
    static _Atomic uint32_t next_tid = 1;
    struct thread *thread = malloc(sizeof *thread);
    *thread = (struct thread){.space = space, .tid = next_tid++, .references = 1};
    memset(&thread->task, 0xa5, sizeof thread->task);
    pthread_mutex_init(&thread->mutex, NULL);
    pthread_cond_init(&thread->changed, NULL);
    EXPECT(kfutex_task_init(&thread->task, thread, ID_OFFSET + thread->tid, space->id), 0);
    pthread_mutex_lock(&table_mutex);
    thread->next = table;
    table = thread;
    pthread_mutex_unlock(&table_mutex);
    return thread;
}

void thread_end(struct thread *thread) {
#if PART > 1
    EXPECT(kfutex_exit(&thread->task), 0);
#else
    EXPECT(kfutex_task_retire(&thread->task), 0);
#endif
    pthread_mutex_lock(&table_mutex);
    struct thread **link = &table;
    while (*link != thread)
        link = &(*link)->next;
    *link = thread->next;
    pthread_mutex_unlock(&table_mutex);
    kfutex_kernel_release(thread);
}

static void *job_main(void *opaque) {
    struct job *job = opaque;
    job->result = job->call(job);
    return NULL;
}

void job_start(struct job *job) { EXPECT(pthread_create(&job->host, NULL, job_main, job), 0); }

void job_block(struct job *job) {
    job_start(job);
    UNTIL(job->thread->is_parked);
}

int64_t job_finish(struct job *job) {
    pthread_join(job->host, NULL);
    if (job->thread)
        thread_end(job->thread);
    return job->result;
}

int64_t wait_for_ever(struct job *job) {
    return kfutex_wait(&job->thread->task, job->addr, 0, KFUTEX_FOREVER, job->flags);
}
