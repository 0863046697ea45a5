# KFUTEX is where the package is unpacked.
KFUTEX ?= ../..
KFUTEX_TARGET := x86_64-pie
KFUTEX_LIBRARY := linux
include $(KFUTEX)/kfutex.mk

CPPFLAGS := -Wall -Wextra -Wpedantic -Werror -pthread $(KFUTEX_CFLAGS)
CFLAGS := -std=c11
CXXFLAGS := -std=c++17
LDLIBS := $(KFUTEX_LIBS)

all: threads continuations
