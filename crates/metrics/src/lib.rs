//! A page of Prometheus metrics, and a thread that serves it.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

pub const MAX_REQUEST_BYTES: usize = 8192;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CONNECTIONS: usize = 16;

enum Family {
    Counter(CounterVec),
    Gauge(GaugeVec),
}

/// The values of one moment.
#[derive(Default)]
pub struct Page {
    registry: Registry,
    families: HashMap<String, Family>,
}

impl Page {
    /// A name that ends in `_total` is a counter's. All samples of a name must have the same labels.
    pub fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let (names, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        let register = || -> prometheus::Result<Family> {
            let options = Opts::new(name, help);
            if name.ends_with("_total") {
                let family = CounterVec::new(options, &names)?;
                self.registry.register(Box::new(family.clone())).map(|()| Family::Counter(family))
            } else {
                let family = GaugeVec::new(options, &names)?;
                self.registry.register(Box::new(family.clone())).map(|()| Family::Gauge(family))
            }
        };
        let entry = self.families.entry(name.to_owned());
        match entry.or_insert_with(|| register().expect("names are fixed in the source")) {
            Family::Counter(family) => family.with_label_values(&values).inc_by(value),
            Family::Gauge(family) => family.with_label_values(&values).set(value),
        }
    }

    fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

/// The answer to an HTTP request, or `None` while the request is unfinished. `/healthz` always gets a 200.
pub fn respond(request: &[u8], page: impl FnOnce() -> Page) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Request::new(&mut headers);
    let (status, body) = match parsed.parse(request) {
        Ok(httparse::Status::Partial) if request.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Complete(_)) => match parsed.path?.split('?').next() {
            Some("/metrics") => ("200 OK", page().text()),
            Some("/healthz" | "/") => ("200 OK", "ok\n".into()),
            _ => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        },
        _ => ("400 Bad Request", "This port speaks HTTP.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Some((head + &body).into_bytes())
}

/// Answers scrapes for as long as the process runs.
pub fn serve(
    listener: TcpListener,
    page: impl Fn() -> Page + Send + Sync + 'static,
) -> io::Result<()> {
    listener.set_nonblocking(false)?;
    let page = Arc::new(page);
    let accept = move || {
        for socket in listener.incoming() {
            match socket {
                // Each connection holds a reference.
                Ok(_) if Arc::strong_count(&page) > MAX_CONNECTIONS => {}
                Ok(socket) => {
                    let page = page.clone();
                    _ = thread::Builder::new().spawn(move || answer(socket, &*page));
                }
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    thread::Builder::new().name("metrics".into()).spawn(accept).map(drop)
}

fn answer(mut socket: TcpStream, page: &impl Fn() -> Page) -> io::Result<()> {
    socket.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    socket.set_write_timeout(Some(REQUEST_TIMEOUT))?;
    let (mut request, mut len, began) = ([0; MAX_REQUEST_BYTES], 0, Instant::now());
    while let count @ 1.. = socket.read(&mut request[len..])?
        && began.elapsed() < REQUEST_TIMEOUT
    {
        len += count;
        if let Some(response) = respond(&request[..len], page) {
            return socket.write_all(&response);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response(request: &str) -> Option<String> {
        let page = || {
            let mut page = Page::default();
            page.add("errors_total", "Errors.", &[("err", "a\"}\nforged 1")], 2.0);
            page
        };
        respond(request.as_bytes(), page).map(|bytes| String::from_utf8(bytes).unwrap())
    }

    #[test]
    fn a_label_stays_text() {
        let text = response("GET /metrics?x HTTP/1.1\r\n\r\n").unwrap();
        assert!(text.ends_with("counter\nerrors_total{err=\"a\\\"}\\nforged 1\"} 2\n"), "{text}");
    }

    #[test]
    fn other_requests_get_no_metrics() {
        assert_eq!(response("GET /metrics HTTP/1.1\r\n"), None);
        assert!(response("GET /other HTTP/1.1\r\n\r\n").unwrap().contains("404"));
        assert!(response("*1\r\n$4\r\nPING\r\n").unwrap().contains("400"));
        assert!(response(&format!("GET /{}", "a".repeat(9000))).unwrap().contains("400"));
    }
}
