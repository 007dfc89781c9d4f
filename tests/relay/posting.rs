//! `dazibao post` with words, with stdin, and without the disk.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Output, Stdio};

use testkit::{Guard, Launcher, Node, Peer, dazibao, error_of, id, stdout_of, wait_until};

fn spawn(node: &Node, args: &[&str]) -> Child {
    let mut command = node.command(&[&["post"], args].concat());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn post(node: &Node, args: &[&str], input: &[u8]) -> Output {
    let mut child = spawn(node, args);
    // The command need not read all of it.
    let _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

fn own(node: &Node) -> Vec<u8> {
    node.entry(node.id).unwrap().data
}

#[test]
fn words_are_joined_and_stdin_loses_its_last_newline() {
    let (node, longest) = (Node::start(&[]), "x".repeat(192));
    for (args, input, expected) in [
        (&["hello", "world"][..], &b"unread"[..], &b"hello world"[..]),
        (&["-5", "degrees", "-", "cold"], b"", b"-5 degrees - cold"),
        (&["--", "-"], b"unread", b"-"),
        (&[], b"hi\n", b"hi"),
        (&["-"], b"two\nlines\n\n", b"two\nlines\n"),
        (&[], b"\xff\0\r\n", b"\xff\0"),
        (&[], format!("{longest}\n").as_bytes(), longest.as_bytes()),
        (&[], b"\n", b""),
        (&[], &0_u32.to_le_bytes(), &[0, 0, 0, 0]),
        (&[], &32_u32.to_le_bytes(), &[32, 0, 0, 0]),
        (&[], b"\xef\xbb\xbfa\r\nb\r\n", b"a\nb"),
        (&[], b"\xff\xfe\xe9\0\r\0\n\0", "é".as_bytes()),
        (&["--raw"], b"\xff\xfe\xe9\0\r\n", b"\xff\xfe\xe9\0\r\n"),
        (&["--lines"], b"\xff\xfea\0\n\0", b"a"),
        (&["--lines"], "b\n \t\r\n\u{a0}\n\x1a".as_bytes(), b"b"),
    ] {
        assert_eq!(stdout_of(post(&node, args, input)), "");
        assert_eq!(own(&node), expected);
    }
}

#[test]
fn input_that_is_empty_or_too_long_posts_nothing() {
    let node = Node::start(&["--message", "kept"]);
    for (args, input, expected) in [
        (&[][..], &b""[..], "stdin is empty"),
        (&[], b"\xef\xbb\xbf", "stdin is blank"),
        (&[], b"  \r\n", "stdin is blank"),
        (&[], &[b'x'; 193], "193 bytes"),
        (&[], &[b'x'; 1 << 20], "64 KiB or more"),
        (&["--lines", "text"], b"", "takes no TEXT"),
        (&["--raw", "--lines"], b"", "takes neither"),
        (&["-cold"], b"", "put -- before a text"),
    ] {
        let error = error_of(post(&node, args, input));
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(own(&node), b"kept");
}

#[test]
fn each_line_is_posted_as_it_comes_even_across_a_restart() {
    let node = Node::start(&[]);
    let mut child = spawn(&node, &["--lines"]);
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all("\u{feff}one\r\n".as_bytes()).unwrap();
    node.wait_for_entry(node.id, "one");
    let node = node.stop().start();
    write!(stdin, "\n{}\ntwo\nthree", "x".repeat(100_000)).unwrap();
    drop(stdin);
    let output = child.wait_with_output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(log.starts_with("warning: line 3 is left out: the post is 100000 bytes"), "{log}");
    assert_eq!((output.status.code(), node.status().seqno.0), (Some(1), 3));
    assert_eq!(own(&node), b"three");
}

#[test]
fn no_save_writes_only_a_mark_with_its_first_post() {
    let node = Node::start(&["--message", "saved"]);
    let other = Node::start(&["--peer", &node.address.to_string()]);
    let modified = || fs::metadata(node.state_dir()).unwrap().modified().unwrap();
    stdout_of(post(&node, &["--no-save", "t=0"], b""));
    let identity = || fs::read(node.state_dir().join("identity")).unwrap();
    wait_until("the mark", || identity().windows(3).any(|bytes| bytes == b"t=0"));
    let before = (modified(), identity());
    stdout_of(post(&node, &["--lines", "--no-save"], b"t=1\nt=2\n"));
    other.wait_for_entry(node.id, "t=2");
    assert_eq!((modified(), identity()), before);

    // A clean stop saves it like anything else.
    drop(other);
    assert_eq!(own(&node.stop().start()), b"t=2");
}

#[test]
fn a_stream_warns_and_keeps_its_latest_line_until_the_node_is_there() {
    let mut launcher = Launcher::new(&[]);
    let mut command = dazibao();
    command.args(["post", "--lines", "--state-dir"]).arg(&launcher.state_dir);
    let mut child = Guard(command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut stdin = child.stdin.take().unwrap();
    for seqno in 1..=2 {
        // The refusal of the long line shows that those before it have been read.
        writeln!(stdin, "stale\nlatest {seqno}\n{}", "x".repeat(200)).unwrap();
        assert!(log.next().unwrap().contains("no node is running"));
        assert!(log.next().unwrap().contains("is left out"));
        let node = launcher.start();
        assert!(log.next().unwrap().contains("takes posts now"));
        assert_eq!((own(&node), node.status().seqno.0), (format!("latest {seqno}").into(), seqno));
        launcher = node.stop();
    }
    writeln!(stdin, "last").unwrap();
    drop(stdin);
    assert!(log.next().unwrap().contains("no node is running"));
    let node = launcher.start();
    node.wait_for_entry(node.id, "last");
}

#[test]
fn blank_lines_do_not_put_off_the_line_that_waits_for_the_node() {
    let node = Node::start(&[]);
    let mut command = node.command(&["post", "--lines"]);
    let launcher = node.stop();
    let mut child = Guard(command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    let mut stdin = child.stdin.take().unwrap();
    // More than a pipe holds, so the first line has been tried by the end of the write.
    writeln!(stdin, "door=open{}", format!("\n{:1000}", "").repeat(200)).unwrap();
    // It ends with the command.
    std::thread::spawn(move || while writeln!(stdin).is_ok() {});
    let node = launcher.start();
    node.wait_for_entry(node.id, "door=open");
}

#[test]
fn a_full_wall_and_a_legacy_code_page_each_get_one_warning() {
    let node = Node::start(&["--max-entries", "2"]);
    let log = |args, input| String::from_utf8(post(&node, args, input).stderr).unwrap();
    assert_eq!(log(&["room"], b""), "");
    assert!(log(&[], b"caf\xe9\n").starts_with("warning: stdin is not UTF-8"));
    assert_eq!(log(&["--lines"], b"caf\xe9\nth\xe9\n").matches("is not UTF-8").count(), 1);

    Peer::new().fill(node.address, [(id(1), b"fills it".to_vec())]);
    for args in [&[][..], &["--no-save"], &["--lines"]] {
        assert_eq!(log(args, b"a\nb\n").matches("posted, but the wall is full").count(), 1);
    }
}
