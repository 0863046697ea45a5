//! The futex subsystem for kernels.
#![no_std]
