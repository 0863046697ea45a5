//! The runner, as its users meet it.

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod command_line;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod harness;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod scenarios;

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
#[test]
fn the_runner_says_that_it_needs_x86_64_linux() {
    let mut runner = std::process::Command::new(env!("CARGO_BIN_EXE_kfutex-run"));
    let output = runner.arg("true").output().unwrap();
    assert_eq!(output.status.code(), Some(127));
    assert!(String::from_utf8_lossy(&output.stderr).contains("only on x86-64 Linux"));
}
