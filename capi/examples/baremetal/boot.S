/* The Multiboot entry, the timer's entry, and the switch between threads. */
    .section .multiboot, "a"
    .long 0x1badb002, 0, -0x1badb002

    .text
    .globl _start, timer_entry, switch_stack
_start:
    lgdt gdt
    ljmp $8, $1f
1:  mov $stack_top, %esp
    call kernel_main

timer_entry:
    pusha
    cld
    call timer_tick
    popa
    iret

switch_stack:
    mov 4(%esp), %eax
    mov 8(%esp), %edx
    push %ebx; push %esi; push %edi; push %ebp
    mov %esp, (%eax)
    mov %edx, %esp
    pop %ebp; pop %edi; pop %esi; pop %ebx
    ret

    .data
gdt: /* The unused first entry describes the table. The others are flat code and data. */
    .word 23; .long gdt; .word 0
    .quad 0x00cf9a000000ffff, 0x00cf92000000ffff

    .bss
    .balign 16
    .skip 16384
stack_top:
