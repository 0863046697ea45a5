//! What the device tree says: memory, harts, NUMA nodes, and the program to run.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use fdt::Fdt;
use fdt::node::FdtNode;
use spin::Once;

use crate::arch::MAX_HARTS;
use crate::arch::page_table::RAM;
use crate::mm::heap;

static MACHINE: Once<Machine> = Once::new();

unsafe extern "C" {
    static kernel_end: u8;
}

pub struct Machine {
    /// The NUMA node of each hart.
    pub hart_nodes: Vec<usize>,
    pub nodes: usize,
    pub ticks_per_second: u64,
    /// Random bytes from the firmware.
    pub seed: [u8; 32],
    /// The initial RAM disk, which is one executable.
    pub program: &'static [u8],
    pub arguments: Vec<String>,
    /// Whether to run kfutex's test kit before the program.
    pub testkit: bool,
}

impl Machine {
    /// The set of all harts, a bit each.
    pub fn all_harts(&self) -> usize {
        (1 << self.hart_nodes.len()) - 1
    }
}

pub fn machine() -> &'static Machine {
    MACHINE.wait()
}

/// Reads the device tree, and gives the heap all the RAM that nothing occupies.
///
/// # Safety
/// `address` is that of the firmware's device tree, and this is the only call.
pub unsafe fn discover(address: usize) {
    // SAFETY: the caller vouches for the tree, which is kept out of the heap below.
    let tree = unsafe { Fdt::from_ptr(address as *const u8) }.expect("a device tree");
    let chosen = tree.find_node("/chosen").expect("a /chosen node");
    let number = |name| chosen.property(name)?.as_usize();
    let initrd = number("linux,initrd-start").zip(number("linux,initrd-end"));
    let (start, end) = initrd.expect("a program, given with -initrd");

    let mut occupied = [
        0..&raw const kernel_end as usize,
        start..end,
        address..address + tree.total_size(),
        RAM.end..usize::MAX,
    ];
    occupied.sort_unstable_by_key(|range| range.start);
    for (node, bank) in tree.find_all_nodes("/memory").flat_map(banks) {
        for pair in occupied.windows(2) {
            let free = pair[0].end.max(bank.start)..pair[1].start.min(bank.end);
            // SAFETY: this is mapped RAM between two occupied ranges, and banks do not overlap.
            unsafe { heap::add(node, free) };
        }
    }

    let hart_nodes: Vec<usize> = tree.find_all_nodes("/cpus/cpu").map(numa_node).collect();
    assert!(hart_nodes.len() <= MAX_HARTS, "too many harts");
    let timebase = tree.cpus().next().expect("a hart").timebase_frequency();
    let seed = chosen.property("rng-seed").map(|seed| seed.value);

    // The command line is the kernel's options, then the program's name and arguments.
    let command_line = chosen.property("bootargs").and_then(|line| line.as_str());
    let mut options = split(command_line.unwrap_or(""));
    let arguments = options.split_off(options.iter().take_while(|w| w.starts_with("--")).count());
    let option = |name| options.iter().find_map(|word| word.strip_prefix(name));
    let slowdown = option("--slow-clock=").map_or(1, |n| n.parse().expect("a number"));

    MACHINE.call_once(|| Machine {
        nodes: hart_nodes.iter().max().map_or(1, |last| last + 1),
        hart_nodes,
        ticks_per_second: timebase as u64 * slowdown,
        seed: *seed.and_then(<[u8]>::first_chunk).unwrap_or(&[0; 32]),
        // SAFETY: the firmware put the program there, and it was kept out of the heap.
        program: unsafe { core::slice::from_raw_parts(start as *const u8, end - start) },
        arguments,
        testkit: option("--testkit").is_some(),
    });
}

fn banks(memory: FdtNode) -> impl Iterator<Item = (usize, Range<usize>)> {
    memory.reg().into_iter().flatten().map(move |region| {
        let start = region.starting_address as usize;
        (numa_node(memory), start..start + region.size.unwrap_or(0))
    })
}

fn numa_node(device: FdtNode) -> usize {
    let id = device.property("numa-node-id");
    id.and_then(|id| id.as_usize()).unwrap_or(0)
}

/// Splits a command line at each space. A backslash makes the next character ordinary.
fn split(command_line: &str) -> Vec<String> {
    let (mut words, mut word) = (Vec::new(), String::new());
    let mut characters = command_line.chars();
    while let Some(character) = characters.next() {
        match character {
            ' ' => words.push(core::mem::take(&mut word)),
            '\\' => word.extend(characters.next()),
            _ => word.push(character),
        }
    }
    words.push(word);
    words
}
