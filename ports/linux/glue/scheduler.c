/* The hooks into Linux's locks, clocks and scheduler. */
#include <linux/hrtimer.h>
#include <linux/pid.h>
#include <linux/ptrace.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/slab.h>
#include <linux/time_namespace.h>

#include "port.h"

/* ---- Locks. No interrupt handler calls kfutex, so interrupts stay on. */

static_assert(sizeof(arch_spinlock_t) <= KFUTEX_LOCK_SIZE);

#ifdef CONFIG_LOCKDEP
/* Lockdep knows a lock of the library's by how many others were held when it was taken. */
static struct lockdep_map lock_class = {.name = "kfutex", .wait_type_inner = LD_WAIT_SPIN};
static DEFINE_PER_CPU(unsigned, locks_held);

static uintptr_t note_lock(void) {
    unsigned depth = __this_cpu_inc_return(locks_held) - 1;
    WARN(depth >= 4, "kfutex: more than four locks are held");
    spin_acquire(&lock_class, depth, 0, _RET_IP_);
    return depth;
}

static void note_unlock(void *lock, uintptr_t depth) {
    WARN(!arch_spin_is_locked((arch_spinlock_t *)lock), "kfutex: a free lock is released");
    WARN(__this_cpu_dec_return(locks_held) != depth, "kfutex: a lock is released out of turn");
    spin_release(&lock_class, _RET_IP_);
}

/* Checks the promise of a hook that is marked [no sleep]. */
static void expect_no_lock(void) { WARN(this_cpu_read(locks_held), "kfutex: a lock is held"); }
#else
static uintptr_t note_lock(void) { return 0; }
static void note_unlock(void *lock, uintptr_t depth) {}
static void expect_no_lock(void) {}
#endif

uintptr_t kfutex_kernel_lock(void *lock) {
    preempt_disable();
    uintptr_t depth = note_lock();
    arch_spin_lock((arch_spinlock_t *)lock);
    return depth;
}

void kfutex_kernel_unlock(void *lock, uintptr_t depth) {
    note_unlock(lock, depth);
    arch_spin_unlock((arch_spinlock_t *)lock);
    preempt_enable();
}

void kfutex_kernel_preempt_disable(void *thread) { preempt_disable(); }

void kfutex_kernel_preempt_enable(void *thread) {
    expect_no_lock();
    preempt_enable();
}

/* ---- Clocks. kfutex sees them as the caller's time namespace does. */

static s64 namespace_offset(u32 clock) {
    struct timespec64 offset = {};
    if (clock == KFUTEX_CLOCK_MONOTONIC)
        timens_add_monotonic(&offset);
    return timespec64_to_ns(&offset);
}

u64 kfutex_kernel_now(void *thread, u32 clock) {
    expect_no_lock();
    return (clock == KFUTEX_CLOCK_REALTIME ? ktime_get_real_ns() : ktime_get_ns()) +
           namespace_offset(clock);
}

/* ---- Sleeping. The task's state is the mark. */

void kfutex_kernel_prepare_park(void *thread) {
    expect_no_lock();
    set_current_state(TASK_INTERRUPTIBLE | TASK_FREEZABLE);
}

void kfutex_kernel_cancel_park(void *thread) { __set_current_state(TASK_RUNNING); }

static noinline void park_until(u64 deadline, u32 clock) {
    ktime_t end;
    if (check_sub_overflow(deadline, namespace_offset(clock), &end))
        end = KTIME_MAX;
    end = max(end, 0);
    schedule_hrtimeout_range_clock(&end, current->timer_slack_ns, HRTIMER_MODE_ABS,
                                   clock == KFUTEX_CLOCK_REALTIME ? CLOCK_REALTIME
                                                                  : CLOCK_MONOTONIC);
}

void kfutex_kernel_park(void *thread, u64 deadline, u32 clock) {
    if (deadline == KFUTEX_FOREVER)
        schedule();
    else
        park_until(deadline, clock);
}

void kfutex_kernel_unpark(void *thread) {
    expect_no_lock();
    wake_up_process(thread);
}

bool kfutex_kernel_signal_pending(void *thread) { return signal_pending(thread); }
void kfutex_kernel_yield(void *thread) { cond_resched(); }

/* ---- Other tasks */

void kfutex_kernel_retain(void *thread) { get_task_struct(thread); }
void kfutex_kernel_release(void *thread) { put_task_struct(thread); }

u32 kfutex_kernel_tid(void *thread) {
    guard(preempt)();
    struct pid *pid = rcu_dereference_sched(((struct task_struct *)thread)->thread_pid);
    return pid ? pid->numbers[pid->level].nr : 0;
}

kfutex_task *kfutex_kernel_find(void *thread, u64 tid) {
    might_sleep();
    struct task_struct *found = tid <= INT_MAX ? find_get_task_by_vpid(tid) : NULL;
    return found ? library_of(found) : NULL;
}

bool kfutex_kernel_may_inspect(void *thread, void *other) {
    might_sleep();
    return ptrace_may_access(other, PTRACE_MODE_READ_REALCREDS);
}

bool kfutex_kernel_may_boost(void *thread, void *owner) {
    might_sleep();
    return !(((struct task_struct *)owner)->flags & PF_KTHREAD);
}

/* ---- Priorities. Linux boosts a task to the priority of another, where kfutex names a number. So
 * each real-time priority has a donor: a task that never runs, and has nothing but that priority.
 */

enum { HIGHEST = MAX_RT_PRIO - 1 };
static struct task_struct *donors[HIGHEST + 1];

void __init port_create_donors(void) {
    for (int priority = 1; priority <= HIGHEST; priority++) {
        donors[priority] = kvzalloc(sizeof(struct task_struct), GFP_KERNEL);
        BUG_ON(!donors[priority]);
        donors[priority]->prio = HIGHEST - priority;
    }
}

u16 kfutex_kernel_priority(void *thread) {
    return port_priority(READ_ONCE(((struct task_struct *)thread)->normal_prio));
}

/* A deadline task lends the highest real-time priority, since a number cannot carry its budget. */
void kfutex_kernel_set_effective_priority(void *thread, u16 priority) {
    struct task_struct *task = thread;
    guard(raw_spinlock_irqsave)(&task->pi_lock);
    rt_mutex_setprio(task, donors[min_t(u16, priority, HIGHEST)]);
}

/* The scheduler calls this, with none of its locks held, after it has set a task's priority. */
void rt_mutex_adjust_pi(struct task_struct *task) {
    if (!(task->flags & PF_KTHREAD))
        WARN_ON(kfutex_priority_changed(library_of(task)));
}
