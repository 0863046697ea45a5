/* Where Linux enters kfutex: at boot, in system calls, and as tasks start, exec and exit. */
#include <linux/compat.h>
#include <linux/futex.h>
#include <linux/init.h>
#include <linux/log2.h>
#include <linux/mm.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/syscalls.h>

#include "port.h"

static_assert(KFUTEX_ERESTARTSYS == ERESTARTSYS && KFUTEX_ERESTARTNOINTR == ERESTARTNOINTR &&
              KFUTEX_ERESTART_RESTARTBLOCK == ERESTART_RESTARTBLOCK);

static int __init start(void) {
    kfutex_config config = {
        .seed = get_random_u64(),
        .user_end = TASK_SIZE_MAX,
        .buckets = roundup_pow_of_two(256 * num_possible_cpus()),
        .owner_locks = roundup_pow_of_two(16 * num_possible_cpus()),
    };
    WARN_ON(kfutex_enable_shared(&config) || kfutex_enable_paging(&config) ||
            kfutex_enable_signals(&config) || kfutex_enable_prepare_park(&config) ||
            kfutex_enable_waitv(&config) || kfutex_enable_yield(&config) ||
            kfutex_enable_pid_namespaces(&config) || kfutex_enable_preemption(&config));
    port_create_donors();
    size_t size = kfutex_memory_size(&config);
    int error = kfutex_init(&config, kvmalloc(size, GFP_KERNEL), size);
    if (error)
        panic("kfutex: kfutex_init gave %d", error);
    pr_info("kfutex: serving futexes from %u buckets in %zu bytes\n", config.buckets, size);
    return 0;
}
core_initcall(start);

void kfutex_kernel_panic(const char *message) { panic("kfutex: %s", message); }

/* ---- System calls */

static long resume(struct restart_block *restart);

static __always_inline long serve(kfutex_linux_call *call) {
    long result = kfutex_linux_syscall(library_of(current), call);
    if (likely(result != -ERESTART_RESTARTBLOCK))
        return result;
    port_of(current)->interrupted = *call;
    return set_restart_fn(&current->restart_block, resume);
}

static long resume(struct restart_block *restart) {
    kfutex_linux_call call = port_of(current)->interrupted;
    restart->fn = do_no_restart_syscall;
    return serve(&call);
}

/* The library decodes the registers, so every call is given all six. */
#define SERVE(define, name, number)                                                  \
    define(name, ulong, a, ulong, b, ulong, c, ulong, d, ulong, e, ulong, f) {       \
        u32 flags = in_compat_syscall() ? KFUTEX_CALL_32BIT : 0;                     \
        return serve(&(kfutex_linux_call){number, flags, {a, b, c, d, e, f}, 0, 0}); \
    }

SERVE(SYSCALL_DEFINE6, futex, KFUTEX_SYS_FUTEX);
SERVE(SYSCALL_DEFINE6, futex_time32, KFUTEX_SYS_FUTEX_TIME32);
SERVE(SYSCALL_DEFINE6, futex_waitv, KFUTEX_SYS_FUTEX_WAITV);
SERVE(SYSCALL_DEFINE6, futex_wake, KFUTEX_SYS_FUTEX_WAKE);
SERVE(SYSCALL_DEFINE6, futex_wait, KFUTEX_SYS_FUTEX_WAIT);
SERVE(SYSCALL_DEFINE6, futex_requeue, KFUTEX_SYS_FUTEX_REQUEUE);
SERVE(SYSCALL_DEFINE6, set_robust_list, KFUTEX_SYS_SET_ROBUST_LIST);
SERVE(SYSCALL_DEFINE6, get_robust_list, KFUTEX_SYS_GET_ROBUST_LIST);
SERVE(COMPAT_SYSCALL_DEFINE6, set_robust_list, KFUTEX_SYS_SET_ROBUST_LIST);
SERVE(COMPAT_SYSCALL_DEFINE6, get_robust_list, KFUTEX_SYS_GET_ROBUST_LIST);

/* ---- The life of a task. Its id is its address, since an exec can change its thread id. */

u64 port_new_id(void) {
    static atomic64_t last;
    return atomic64_inc_return(&last);
}

void port_task_created(struct task_struct *task) {
    struct port_task *port = port_of(task);
    port->space = task->mm && task->mm == current->mm ? port_of(current)->space : port_new_id();
    WARN_ON(kfutex_task_init(&port->library, task, (uintptr_t)task, port->space));
}

/* Linux records the word to clear, and would clear it next. By then an exec has renamed the
 * address space, so kfutex does it instead. The last task of a space leaves the word alone. */
static void pass_child_tid(struct task_struct *task) {
    if (task->clear_child_tid && atomic_read(&task->mm->mm_users) > 1)
        WARN_ON(kfutex_set_clear_child_tid(library_of(task), (uintptr_t)task->clear_child_tid));
    task->clear_child_tid = NULL;
}

/* Linux links to this only to wake that word, which it no longer has. */
long do_futex(u32 __user *word, int op, u32 value, ktime_t *timeout, u32 __user *other, u32 second,
              u32 third) {
    WARN(true, "kfutex: a caller that the port does not know");
    return -ENOSYS;
}

void futex_exit_release(struct task_struct *task) {
    if (task->flags & PF_KTHREAD)
        return;
    pass_child_tid(task);
    WARN_ON(kfutex_exit(library_of(task)));
}

void futex_exec_release(struct task_struct *task) {
    struct port_task *port = port_of(task);
    pass_child_tid(task);
    WARN_ON(kfutex_exec(&port->library));
    port->space = port_new_id();
    WARN_ON(kfutex_task_rename(&port->library, (uintptr_t)task, port->space));
}

/* The task has crashed twice. It may be inside kfutex, so nothing can be trusted. */
void futex_exit_recursive(struct task_struct *task) {
    panic("kfutex: a task crashed as it exited");
}
