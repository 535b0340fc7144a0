//! Showing the status view, once or again and again.

use std::io::{self, IsTerminal, Write};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use redoubt_operator::view::View;

const INTERVAL: Duration = Duration::from_secs(2);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Options {
    /// Show it again every two seconds
    #[arg(short, long)]
    watch: bool,
    /// The form of the output; with --watch, JSON is one line for each view
    #[arg(short, long, value_enum, default_value = "text")]
    output: Form,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Form {
    Text,
    Json,
}

pub fn show(options: &Options, view: impl Fn() -> Result<View>) -> Result<()> {
    let mut outcome = Ok(view()?);
    loop {
        let text = match (&outcome, options.output) {
            (Ok(view), Form::Json) if options.watch => serde_json::to_string(view)? + "\n",
            (Ok(view), Form::Json) => serde_json::to_string_pretty(view)? + "\n",
            (Ok(view), Form::Text) if !options.watch => view.to_string(),
            (Ok(view), Form::Text) if io::stdout().is_terminal() => format!("{CLEAR_SCREEN}{view}"),
            (Ok(view), Form::Text) => format!("{view}\n"),
            (Err(error), _) => {
                eprintln!("redoubt: {error:#}");
                String::new()
            }
        };
        // Whatever reads the output may have had enough.
        if io::stdout().write_all(text.as_bytes()).is_err() || !options.watch {
            return Ok(());
        }
        sleep(INTERVAL);
        outcome = view();
    }
}
