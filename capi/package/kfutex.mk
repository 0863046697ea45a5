# kfutex for GNU Make:
#
#   KFUTEX_TARGET := x86_64          # a folder of lib/
#   KFUTEX_LIBRARY := barebones      # or linux, or pi
#   include kfutex/kfutex.mk
#
# Compile with $(KFUTEX_CFLAGS), and link $(KFUTEX_LIBS) after your objects. For the test kit, link
# $(KFUTEX_TESTKIT_LIBS) instead.

KFUTEX_DIR := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))
KFUTEX_LIBRARY ?= barebones

kfutex_file_barebones := libkfutex_barebones.a
kfutex_file_linux := libkfutex.a
kfutex_file_pi := libkfutex_pi.a
kfutex_file := $(kfutex_file_$(strip $(KFUTEX_LIBRARY)))
kfutex_folder := $(KFUTEX_DIR)/lib/$(strip $(KFUTEX_TARGET))

ifeq ($(kfutex_file),)
$(error Set KFUTEX_LIBRARY to barebones, linux or pi)
endif
ifeq ($(wildcard $(kfutex_folder)/$(kfutex_file)),)
$(error Set KFUTEX_TARGET to one of: $(notdir $(wildcard $(KFUTEX_DIR)/lib/*)))
endif

KFUTEX_CFLAGS := -I$(KFUTEX_DIR)/include
KFUTEX_LIBS := $(kfutex_folder)/$(kfutex_file)
KFUTEX_TESTKIT_LIBS := $(kfutex_folder)/libkfutex_testkit.a $(KFUTEX_LIBS)
