/* kfutex's test kit. Writing "test" to /proc/kfutex runs it, with the writer as its scratch
 * process. The writer needs a handler for SIGUSR1, and the kit needs swap to evict a page. */
#include <linux/delay.h>
#include <linux/file.h>
#include <linux/kthread.h>
#include <linux/mm.h>
#include <linux/mman.h>
#include <linux/proc_fs.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/shmem_fs.h>
#include <linux/slab.h>
#include <linux/swap.h>
#include <linux/timekeeping.h>

#include <asm/futex.h>

#include "port.h"
#include "kfutex_testkit.h"

struct errand {
    kfutex_test_body body;
    void *argument;
};

static int run_errand(void *allocated) {
    struct errand errand = *(struct errand *)allocated;
    kfree(allocated);
    errand.body(errand.argument, library_of(current));
    do_exit(0);
}

/* Starts a task like any program's, except that it never goes to user mode. */
static bool start(u64 flags, kfutex_test_body body, void *argument) {
    struct errand *errand = kmalloc(sizeof *errand, GFP_KERNEL | __GFP_NOFAIL);
    *errand = (struct errand){body, argument};
    struct kernel_clone_args clone = {.flags = flags, .fn = run_errand, .fn_arg = errand};
    return !WARN_ON(kernel_clone(&clone) < 0);
}

static void spawn(kfutex_test_body body, void *argument) { start(CLONE_VM, body, argument); }
static bool spawn_copy(kfutex_test_body body, void *argument) { return start(0, body, argument); }

static bool spawn_in_namespace(kfutex_test_body body, void *argument) {
    return start(CLONE_NEWPID, body, argument);
}

static void sleep(u64 nanoseconds) {
    ulong microseconds = DIV_ROUND_UP(nanoseconds, NSEC_PER_USEC);
    usleep_range(microseconds, microseconds);
}

/* Maps `file`, or anonymous memory, and drops the caller's reference to the file. */
static uintptr_t map_file(struct file *file, size_t size, int protection, int sharing) {
    if (IS_ERR(file))
        return 0;
    ulong addr = vm_mmap(file, 0, size, protection, sharing | (file ? 0 : MAP_ANONYMOUS), 0);
    if (file)
        fput(file);
    return IS_ERR_VALUE(addr) ? 0 : addr;
}

static uintptr_t map(u32 kind, size_t size) {
    bool has_file = kind == KFUTEX_MEMORY_SHARED || kind == KFUTEX_MEMORY_PRIVATE_FILE;
    int protection = kind == KFUTEX_MEMORY_INACCESSIBLE ? PROT_NONE
                     : kind == KFUTEX_MEMORY_READ_ONLY  ? PROT_READ
                                                        : PROT_READ | PROT_WRITE;
    return map_file(has_file ? shmem_file_setup("kfutex", PAGE_ALIGN(size), 0) : NULL, size,
                    protection, kind == KFUTEX_MEMORY_SHARED ? MAP_SHARED : MAP_PRIVATE);
}

/* Linux has no other way in to mprotect. */
long __x64_sys_mprotect(const struct pt_regs *registers);

static bool make_read_only(uintptr_t addr, size_t size) {
    return !__x64_sys_mprotect(&(struct pt_regs){.di = addr, .si = size, .dx = PROT_READ});
}

static uintptr_t alias(uintptr_t addr, size_t size) {
    mmap_read_lock(current->mm);
    struct file *file = get_file(vma_lookup(current->mm, addr)->vm_file);
    mmap_read_unlock(current->mm);
    return map_file(file, size, PROT_READ | PROT_WRITE, MAP_SHARED);
}

static bool unmap(uintptr_t addr, size_t size) { return !vm_munmap(addr, size); }

/* Linux can swap a page out only once it has left every CPU's batch of new pages. */
static bool evict(uintptr_t addr) {
    struct page *page;
    lru_add_drain_all();
    do_madvise(current->mm, addr & PAGE_MASK, PAGE_SIZE, MADV_PAGEOUT);
    if (!get_user_page_fast_only(addr & PAGE_MASK, 0, &page))
        return true;
    put_page(page);
    return false;
}

static bool increment(uintptr_t addr) {
    int old;
    return !arch_futex_atomic_op_inuser(FUTEX_OP_ADD, 1, &old, (u32 __user *)addr);
}

static bool signal(void *thread) { return !send_sig(SIGUSR1, thread, 1); }

static bool set_realtime(u64 nanoseconds) {
    struct timespec64 time = ns_to_timespec64(nanoseconds);
    return !do_settimeofday64(&time);
}

static s32 scheduled_priority(void *thread) {
    return port_priority(READ_ONCE(((struct task_struct *)thread)->prio));
}

static void print(const char *line) { pr_info("kfutex: kit: %s\n", line); }

static int run_kit(void) {
    kfutex_harness harness = {
        .spawn = spawn,
        .sleep = sleep,
        .map = map,
        .alloc = kfutex_kernel_alloc,
        .free = kfutex_kernel_free,
        .print = print,
        .alias = alias,
        .unmap = unmap,
        .make_read_only = make_read_only,
        .evict = evict,
        .fork = spawn_copy,
        .fork_in_namespace = spawn_in_namespace,
        .increment = increment,
        .signal = signal,
        .set_realtime = set_realtime,
        .scheduled_priority = scheduled_priority,
        .kernel_address = (uintptr_t)&init_task,
        .kernel_thread = task_pid_vnr(kthreadd_task),
        .patience = 60 * NSEC_PER_SEC,
    };
    int failed = kfutex_testkit_run(&harness);
    return failed > 0 ? -EIO : failed;
}

/* Two breaches of the hooks' contract follow, for the suite to show that Linux reports them. */
static u64 lock[KFUTEX_LOCK_SIZE / sizeof(u64)];

static int yield_under_a_lock(void) {
    uintptr_t flags = kfutex_kernel_lock(lock);
    kfutex_kernel_yield(current);
    kfutex_kernel_unlock(lock, flags);
    return 0;
}

static int invert_two_locks(void) {
    uintptr_t flags = kfutex_kernel_lock(lock);
    kfutex_kernel_set_effective_priority(current, 0);
    kfutex_kernel_unlock(lock, flags);
    guard(raw_spinlock_irqsave)(&current->pi_lock);
    kfutex_kernel_unlock(lock, kfutex_kernel_lock(lock));
    return 0;
}

static ssize_t obey(struct file *file, const char __user *text, size_t size, loff_t *position) {
    char command[8] = "";
    if (size >= sizeof command || copy_from_user(command, text, size))
        return -EINVAL;
    int error = sysfs_streq(command, "test")     ? run_kit()
                : sysfs_streq(command, "yield")  ? yield_under_a_lock()
                : sysfs_streq(command, "invert") ? invert_two_locks()
                                                 : -EINVAL;
    return error ?: size;
}

static int __init offer(void) {
    static const struct proc_ops operations = {.proc_write = obey};
    return proc_create("kfutex", 0200, NULL, &operations) ? 0 : -ENOMEM;
}
late_initcall(offer);
