/* A kernel for one i686 CPU, with preemptive threads and no paging. */
#pragma once
#include <kfutex.h>

struct thread {
    kfutex_task futex;
    bool has_token;
    uint64_t sleeps_until; /* It can run once the uptime has reached this. */
    void (*body)(void);
    uintptr_t *saved_stack;
    uintptr_t stack[2048];
};

extern struct thread *running;

uintptr_t interrupts_off(void);
void interrupts_restore(uintptr_t flags);
uint64_t uptime(void);
void schedule(void); /* Call it with interrupts off. */
void spawn(void (*body)(void));
void print(const char *text);
_Noreturn void panic(const char *message);
_Noreturn void power_off(bool succeeded);

void futex_init(uintptr_t user_start, uintptr_t user_end);
void program(void);
