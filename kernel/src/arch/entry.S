# Everything that Rust cannot say: boot, traps, stack switches and loads that may fault.
# While the kernel runs, tp holds the hart's number.

.option push
.option arch, +a, +d

.equ REGISTERS, 66 * 8      # The size of `Registers`.
.equ SPARE, 65 * 8          # Its last word.
.equ SSTATUS_SPP, 1 << 8

# Moves the registers that a callee must preserve to or from the top of the stack.
.macro callee_saved int, float
    \int ra, 0(sp)
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11
        \int s\n, (2 + \n) * 8(sp)
        \float fs\n, (14 + \n) * 8(sp)
    .endr
.endm

# Moves all registers but sp and tp to or from the `Registers` at sp.
.macro most_registers int, float
    .irp n, 1,3,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
        \int x\n, \n * 8(sp)
    .endr
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
        \float f\n, (32 + \n) * 8(sp)
    .endr
.endm

.macro save_registers
    most_registers sd, fsd
    csrr t0, sepc
    sd t0, 0(sp)
    frcsr t0
    sd t0, 64 * 8(sp)
.endm

.macro restore_registers
    ld t0, 64 * 8(sp)
    fscsr t0
    ld t0, 0(sp)
    csrw sepc, t0
    sc.d zero, t0, (sp)     # Breaks a reservation that other code left on this hart.
    most_registers ld, fld
.endm

.macro trap_to handler
    la t0, \handler
    csrw stvec, t0
.endm

.section .text.start, "ax"
.global _start
_start:                     # a0: hart, a1: device tree
    mv tp, a0
    li t0, 1 << 13 | 1 << 18
    csrs sstatus, t0        # Allows floating point, and access to user pages.
    trap_to kernel_trap
    addi t0, a0, 1
    slli t0, t0, {HART_STACK_SHIFT}
    la sp, hart_stacks
    add sp, sp, t0
    mv a0, a1
    tail {start}

.text
.global swap_stacks, enter_user, user_load, user_compare_exchange, user_copy, user_access_failed

swap_stacks:                # a0: the word to exchange sp with
    addi sp, sp, -{SWITCH_FRAME}
    callee_saved sd, fsd
    amoswap.d sp, sp, (a0)
resume:
    callee_saved ld, fld
    addi sp, sp, {SWITCH_FRAME}
    ret

enter_user:                 # a0: the user's `Registers`. Returns at the next trap.
    addi sp, sp, -{SWITCH_FRAME}
    callee_saved sd, fsd
    sd tp, 8(sp)
    sd sp, SPARE(a0)
    csrw sscratch, a0
    trap_to user_trap
    li t0, SSTATUS_SPP
    csrc sstatus, t0
    mv sp, a0
    restore_registers
    ld tp, 4 * 8(sp)
    ld sp, 2 * 8(sp)
    sret

.balign 4
user_trap:
    csrrw sp, sscratch, sp
    save_registers
    csrr t0, sscratch
    sd t0, 2 * 8(sp)
    sd tp, 4 * 8(sp)
    trap_to kernel_trap
    ld sp, SPARE(sp)
    ld tp, 8(sp)
    j resume

.balign 4
kernel_trap:                # Leaves tp alone: the task may come back on another hart.
    addi sp, sp, -REGISTERS
    save_registers
    csrr t0, sstatus
    sd t0, SPARE(sp)
    mv a0, sp
    call {kernel_trap}
    ld t0, SPARE(sp)
    csrw sstatus, t0
    restore_registers
    addi sp, sp, REGISTERS
    sret

# A fault between here and `user_access_failed` resumes there. Each function returns an `Attempt`.
user_load:                  # a0: address
    ld a1, (a0)
    j 3f

user_compare_exchange:      # a0: address, a1: old, a2: new
    mv t0, a1
1:  lr.d.aqrl a1, (a0)
    bne a1, t0, 3f
    sc.d.rl t1, a2, (a0)
    bnez t1, 1b
    j 3f

user_copy:                  # a0: to, a1: from, a2: length
    beqz a2, 3f
    lb t0, (a1)
    sb t0, (a0)
    addi a0, a0, 1
    addi a1, a1, 1
    addi a2, a2, -1
    j user_copy

3:  li a0, 1
    ret
user_access_failed:
    li a0, 0
    ret

.bss
.balign 16
hart_stacks:
    .space {MAX_HARTS} << {HART_STACK_SHIFT}

.text
.option pop
