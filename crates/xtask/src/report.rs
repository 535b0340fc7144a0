//! The results of checks that go on after one of them fails.

use anyhow::{Result, ensure};

#[derive(Default)]
pub struct Report {
    passed: usize,
    failed: usize,
}

impl Report {
    /// `outcome` says what was seen.
    pub fn add(&mut self, name: &str, outcome: Result<String>) {
        match outcome {
            Ok(seen) => {
                self.passed += 1;
                println!("ok     {name}: {seen}");
            }
            Err(error) => {
                self.failed += 1;
                println!("FAILED {name}: {error:#}");
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        println!("{} passed, {} failed", self.passed, self.failed);
        ensure!(self.failed == 0, "some checks failed");
        ensure!(self.passed > 0, "nothing was checked");
        Ok(())
    }
}
