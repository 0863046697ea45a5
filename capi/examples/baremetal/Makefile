# `make run` boots the kernel in QEMU. KFUTEX is where the package is unpacked.
KFUTEX ?= ../..
KFUTEX_TARGET := i686
KFUTEX_LIBRARY := barebones
include $(KFUTEX)/kfutex.mk

CFLAGS := -std=c11 -O2 -Wall -Wextra -Werror -m32 -ffreestanding -fno-pie -fno-stack-protector \
	-mgeneral-regs-only $(KFUTEX_CFLAGS)
ASFLAGS := -m32
OBJECTS := boot.o kernel.o futex.o program.o

kernel.elf: $(OBJECTS) link.ld $(KFUTEX_LIBS)
	$(LD) -m elf_i386 -z noexecstack --gc-sections -T link.ld -o $@ $(OBJECTS) $(KFUTEX_LIBS)

$(OBJECTS): kernel.h

.PHONY: run
run: kernel.elf
	qemu-system-i386 -nodefaults -nic none -display none -no-reboot -debugcon stdio \
		-device isa-debug-exit,iobase=0xf4 -kernel $<; test $$? = 33
