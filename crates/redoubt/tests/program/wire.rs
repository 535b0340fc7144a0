//! A connection that shows replies exactly, in one line of text.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use redoubt_resp::{Value, encode_request};

pub struct Wire(pub BufReader<TcpStream>);

fn show(value: &Value) -> String {
    match value {
        Value::Null => "nil".into(),
        Value::Integer(number) => number.to_string(),
        Value::Text(_) => value.text().into(),
        Value::Error(text) => format!("-{text}"),
        Value::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(show)).join(" ")),
    }
}

impl Wire {
    pub fn to(port: u16) -> Wire {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Wire(BufReader::new(stream))
    }

    /// Words are split at spaces, and `~` stands for a space within one.
    pub fn send(&mut self, commands: impl IntoIterator<Item = impl AsRef<str>>) {
        let mut requests = Vec::new();
        for command in commands {
            let word = |word: &str| {
                if word.starts_with('~') { word.into() } else { word.replace('~', " ") }
            };
            encode_request(&mut requests, Vec::from_iter(command.as_ref().split(' ').map(word)));
        }
        self.0.get_mut().write_all(&requests).unwrap();
    }

    pub fn value(&mut self) -> Value {
        Value::read(&mut self.0).unwrap()
    }

    pub fn read(&mut self) -> String {
        show(&self.value())
    }

    pub fn ask(&mut self, command: &str) -> String {
        self.send([command]);
        self.read()
    }

    /// Each line is `command => reply`, and all go as one pipeline. A reply that ends in `…` is only the start.
    #[track_caller]
    pub fn expect(&mut self, script: &str) {
        let lines = Vec::from_iter(
            script.trim().lines().map(|line| line.trim().split_once(" => ").unwrap()),
        );
        self.send(lines.iter().map(|(command, _)| command));
        for (command, wanted) in lines {
            let reply = self.read();
            let matches =
                wanted.strip_suffix('…').map_or(reply == wanted, |start| reply.starts_with(start));
            assert!(matches, "{command} gave {reply}, not {wanted}");
        }
    }

    /// Sets `key:N` to N.
    pub fn fill(&mut self, numbers: std::ops::Range<usize>) {
        self.send(numbers.clone().map(|number| format!("SET key:{number} {number}")));
        numbers.for_each(|_| assert_eq!(self.read(), "OK"));
    }

    pub fn assert_filled(&mut self, numbers: std::ops::Range<usize>) {
        self.send(numbers.clone().map(|number| format!("GET key:{number}")));
        numbers.for_each(|number| assert_eq!(self.read(), number.to_string()));
    }
}
