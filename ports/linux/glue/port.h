/* What the port's files share. A hook's `thread` is a struct task_struct. */
#ifndef KFUTEX_PORT_H
#define KFUTEX_PORT_H

#include <linux/sched.h>
#include <linux/sched/rt.h>
#include <linux/types.h>

#define KFUTEX_NO_STD_HEADERS
#include "kfutex.h"

/* It lies in room that the build adds to struct task_struct. */
struct port_task {
    kfutex_task library;
    u64 space;
    /* The timed wait that restart_syscall continues. */
    kfutex_linux_call interrupted;
};
static_assert(sizeof(struct port_task) <= sizeof_field(struct task_struct, kfutex));

static inline struct port_task *port_of(struct task_struct *task) {
    return (struct port_task *)task->kfutex;
}

static inline kfutex_task *library_of(struct task_struct *task) { return &port_of(task)->library; }

/* One of Linux's priorities on kfutex's scale: 0 for the fair class, 1 to 99 for the real-time
 * one as programs count them, and 100 for the deadline class. */
static inline u16 port_priority(int prio) {
    return rt_or_dl_prio(prio) ? MAX_RT_PRIO - 1 - prio : 0;
}

/* A name for an address space or an inode. It is never 0, and is never given twice. */
u64 port_new_id(void);
void port_create_donors(void);

#endif
