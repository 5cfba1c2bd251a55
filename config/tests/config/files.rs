//! Files as they are saved: encodings, compression, and sizes past the limits.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
    process::Command,
};

use flate2::{Compression, write::GzEncoder};
use hopline_config::load;

use crate::{INTERFACES, assert_refused, config, lines, load_with, valid};

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("writing to memory")
}

pub(crate) fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}").replace('\n', "\r\n");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    let (front, back) = text.as_bytes().split_at(9);
    vec![
        text.trim_end().into(),
        text.replace('\n', "\r").into(),
        format!("{text}\u{1a}").into(),
        [b"# caf\xe9\n", text.as_bytes()].concat(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        gzip(&utf16(&marked, u16::to_le_bytes)),
        [gzip(front), gzip(back)].concat(),
        marked.into(),
    ]
}

#[test]
fn a_route_file_reads_the_same_however_it_was_saved() {
    for bytes in saved_forms("10/8 dev lan\n11.0.0.0 255.0.0.0 0.0.0.0 wan\n") {
        let routes = valid(config().parse_routes(&bytes));
        assert_eq!(lines(&routes), ["10.0.0.0/8 dev lan", "11.0.0.0/8 dev wan"], "{bytes:?}");
    }
}

#[test]
fn a_configuration_reads_the_same_however_it_was_saved() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in saved_forms(INTERFACES) {
        fs::write(&file, &bytes).unwrap();
        assert_eq!(valid(load(file.path())).config, config(), "{bytes:?}");
    }
}

#[test]
fn paths_are_relative_to_the_file() {
    let text = format!("{INTERFACES}[runtime]\nsocket = 's'");
    let loaded = load_with(&text, |path| fs::write(path, "").unwrap());
    let config = valid(loaded).config;
    assert!(config.runtime.socket.is_absolute());
    assert_eq!(config.runtime.socket.with_file_name("routes.txt"), config.route_files[0]);
}

#[test]
fn a_conflict_between_files_names_both() {
    let inline = format!("{INTERFACES}[[route]]\nprefix = '10.0.0.0/8'\ninterface = 'wan'");
    let loaded = load_with(&inline, |path| fs::write(path, "\n10/8 dev lan").unwrap());
    assert_refused(loaded, &["hopline.toml:20: 10.0.0.0/8 dev wan", "routes.txt:2:"]);
}

#[test]
fn warnings_name_their_line_and_are_few() {
    let mut text = String::from("9/8 dev lan mtu 1400\n192.0.2.0/24 via 198.51.100.9\n");
    let few = valid(load_with(INTERFACES, |path| fs::write(path, &text).unwrap())).warnings;
    assert!(few[0].contains("routes.txt:1: the MTU of a route is ignored"), "{few:?}");
    assert!(few[1].contains("routes.txt:2: 192.0.2.0/24 is a subnet of lan"), "{few:?}");

    text.extend((0..100).map(|n| format!("10.0.{n}.1/24 dev lan\n")));
    let many = valid(load_with(INTERFACES, |path| fs::write(path, &text).unwrap())).warnings;
    assert!(many[1].contains("routes.txt:3: 10.0.0.1/24 has host bits set"), "{many:?}");
    assert_eq!(many[20..], ["and 82 more warnings"]);
}

#[test]
fn an_empty_route_file_gets_a_warning() {
    let warnings = valid(load_with(INTERFACES, |path| fs::write(path, "").unwrap())).warnings;
    assert!(warnings[0].ends_with("routes.txt holds no routes"), "{warnings:?}");
}

#[test]
fn what_is_no_regular_file_is_refused_without_waiting() {
    assert_refused(load_with(INTERFACES, |_| ()), &["hopline.toml:1:", "routes.txt: No such file"]);
    assert_refused(load_with(INTERFACES, |path| fs::create_dir(path).unwrap()), &["a directory"]);
    let fifo = |path: &Path| assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
    assert_refused(load_with(INTERFACES, fifo), &["not a regular file"]);
    assert_refused(load(Path::new("/dev/zero")), &["not a regular file"]);
}

#[test]
fn oversized_input_is_refused_by_its_limit() {
    let sparse = |path: &Path| File::create(path).unwrap().set_len(257 << 20).unwrap();
    assert_refused(load_with(INTERFACES, sparse), &["limit of 256 MiB"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(17 << 20).unwrap();
    assert_refused(load(file.path()), &["limit of 16 MiB"]);

    let long = format!("\n{}", "#".repeat(4097));
    assert_refused(config().parse_routes(long.as_bytes()), &["line 2", "limit of 4096 bytes"]);
    let endless = format!("10/8{}", "\nnexthop".repeat(3000));
    assert_refused(config().parse_routes(endless.as_bytes()), &["limit of 16384 bytes"]);
    let mebibyte = format!("{}\n", "#".repeat(4095)).repeat(256);
    let bomb = gzip(mebibyte.as_bytes()).repeat(257);
    assert_refused(config().parse_routes(&bomb), &["limit of 256 MiB"]);
}

#[test]
fn damaged_or_foreign_compression_is_named() {
    let whole = gzip(b"10/8 dev lan\n");
    assert_refused(config().parse_routes(&whole[..whole.len() - 3]), &["gzip", "cut short"]);
    assert_refused(config().parse_routes(b"\xfd7zXZ\0"), &["xz"]);
}
