ENTRY(_start)

SECTIONS {
    /* OpenSBI keeps the first two megabytes of RAM. */
    . = 0x80200000;
    .text : { KEEP(*(.text.start)) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data ALIGN(4096) : { *(.data .data.* .sdata .sdata.* .got) }
    .bss : { *(.bss .bss.* .sbss .sbss.*) }
    kernel_end = .;
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
