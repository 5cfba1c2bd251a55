//! As much HTTP as a scraper needs: one request a connection, and one page.

use std::io::{self, Write};

use crate::manage::{Manager, server::Client};

const REQUEST_BYTES: usize = 8 << 10;

pub(in crate::manage) fn serve(manager: &Manager, mut client: &Client) -> io::Result<()> {
    let request = client.read_request(REQUEST_BYTES, has_whole_head).unwrap_or_default();
    let request = String::from_utf8_lossy(&request);
    let words: Vec<_> = request.lines().next().unwrap_or_default().split(' ').collect();
    let (status, body) = match words[..] {
        ["GET" | "HEAD", target, "HTTP/1.0" | "HTTP/1.1"] => match target.split('?').next() {
            Some("/metrics") => {
                ("200 OK", super::render(manager.status()).map_err(io::Error::other)?)
            }
            _ => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        },
        [_, _, "HTTP/1.0" | "HTTP/1.1"] => ("405 Method Not Allowed", "Use GET.\n".into()),
        _ => ("400 Bad Request", "This port speaks HTTP/1.1.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let response = if words[0] == "HEAD" { head } else { head + &body };
    client.write_all(response.as_bytes())
}

/// A bare line feed may end a line too (RFC 9112, 2.2).
fn has_whole_head(bytes: &[u8]) -> bool {
    [&b"\n\r\n"[..], b"\n\n"].iter().any(|end| bytes.windows(end.len()).any(|found| found == *end))
}
