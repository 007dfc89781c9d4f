//! The command line takes what people type.

use std::process::Command;

use testkit::{Launcher, Node, Peer, dazibao, error_of, id, stdout_of, wait_until};

fn overlay() -> Command {
    Command::new(env!("CARGO_BIN_EXE_dazibao-overlay"))
}

fn say(mut program: Command, words: &str) -> String {
    stdout_of(program.args(words.split_whitespace()).output().unwrap())
}

/// The commands that a help text lists.
fn commands(help: &str) -> Vec<String> {
    let rows = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = rows.filter(|row| row.starts_with("  ") && !row.starts_with("   "));
    names.map(|row| row.split_whitespace().next().unwrap().into()).collect()
}

#[test]
fn help_and_version_work_after_every_command_of_both_programs() {
    for (name, program) in [("dazibao", dazibao as fn() -> Command), ("dazibao-overlay", overlay)] {
        assert_eq!(say(program(), ""), say(program(), "--help"));
        let (mut paths, mut seen) = (vec![String::new()], 0);
        while let Some(path) = paths.pop() {
            let help = say(program(), &format!("{path} -h"));
            assert!(
                help.replace('\n', " ").starts_with(&format!("Usage: {name}{path} ")),
                "{help}"
            );
            let version = say(program(), &format!("{path} --version"));
            assert_eq!(version, format!("{name} {}\n", env!("CARGO_PKG_VERSION")));
            paths.extend(commands(&help).iter().map(|command| format!("{path} {command}")));
            seen += 1;
        }
        assert!(seen > 10);
    }
    for words in ["help post", "post some text -h", "post --nonsense --help"] {
        assert!(say(dazibao(), words).starts_with("Usage: dazibao post "));
    }
}

#[test]
fn a_mistyped_name_gets_a_suggestion() {
    for (mut program, words, expected) in [
        (dazibao(), "stauts", "dazibao has no command \"stauts\"; did you mean status?"),
        (dazibao(), "peers remvoe x", "did you mean remove?"),
        (dazibao(), "dance", "see `dazibao --help`"),
        (dazibao(), "wall --jsno", "dazibao wall has no option --jsno; did you mean --json?"),
        (dazibao(), "wall -json", "did you mean --json?"),
        (dazibao(), "wall --json=no", "--json takes no value"),
        (dazibao(), "wall -n", "--last needs a value"),
        (dazibao(), "wall xyz", "cannot use 'xyz': expected up to 16 hex digits"),
        (dazibao(), "wall --since 5x", "--since cannot be '5x': expected a span"),
        (dazibao(), "peers add", "missing HOST:PORT"),
        (overlay(), "dht pnig", "did you mean ping?"),
    ] {
        let error = error_of(program.args(words.split(' ')).output().unwrap());
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_flags_value_is_never_taken_for_a_flag() {
    let node = Node::start(&["--message", "--version", "--rate=100k"]);
    assert_eq!(node.entry(node.id).unwrap().data, b"--version");
    assert_eq!(node.status().rate, Some(100_000));
}

#[test]
fn a_bare_port_is_every_address_for_a_node_and_loopback_for_the_page() {
    for listen in ["0", ":0"] {
        let node = Launcher::new(&[]).listen(listen).start();
        assert!(node.address.ip().is_unspecified());
        let mut web = node.command(&["web", "--listen", listen]);
        let log = node.launcher.scratch().join("web");
        let _web =
            testkit::Guard(web.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap());
        wait_until("the page", || {
            std::fs::read_to_string(&log).unwrap().contains("http://127.0.0.1:")
        });
    }
}

#[test]
fn wall_chooses_rows_by_id_number_and_age() {
    let node = Node::start(&["--id", "00000000000000ff"]);
    let entries = [(0xab01, "a"), (0xcd02, "b"), (0xab03, "c")];
    Peer::new().fill(node.address, entries.map(|(number, text)| (id(number << 48), text.into())));
    let texts = |args: &str| {
        let table = stdout_of(node.run(&Vec::from_iter(args.split(' '))));
        String::from_iter(table.lines().skip(1).map(|row| row.get(36..).unwrap_or("-")))
    };
    for (args, expected) in [
        ("wall AB", "ac"),
        ("wall ef", ""),
        ("wall -n 2", "bc"),
        ("wall -n9", "-abc"),
        ("wall ab -n 1", "c"),
        ("wall --since 1h", "-abc"),
    ] {
        assert_eq!(texts(args), expected, "{args}");
    }
    wait_until("the entries to age", || texts("wall --since 1s").is_empty());
}

/// Has a real shell load its script and complete `line`, and returns the words that it offers.
fn complete(shell: &str, line: &str) -> String {
    let script = match shell {
        "bash" => {
            r#"source <(dazibao completions bash); read -ra COMP_WORDS <<<"$LINE"
            COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _dazibao dazibao; echo "${COMPREPLY[@]}""#
        }
        "zsh" => {
            r#"compdef() { :; }; _describe() { print -r -- ${${(P)2}%%:*}; }
            source <(dazibao completions zsh); words=(${=LINE}); CURRENT=$#words; _dazibao"#
        }
        _ => "dazibao completions fish | source; echo (complete -C $LINE | cut -f1)",
    };
    let folder = std::path::Path::new(env!("CARGO_BIN_EXE_dazibao")).parent().unwrap().display();
    let home = tempfile::tempdir().unwrap();
    let mut command = Command::new(shell);
    command.args(["-c", script]).env("LINE", line).env("HOME", home.path());
    stdout_of(command.env("PATH", format!("{folder}:/usr/bin:/bin")).output().unwrap())
}

#[test]
#[ignore = "needs zsh and fish"]
fn each_shell_completes_commands_and_flags() {
    for shell in ["bash", "zsh", "fish"] {
        for (line, expected) in [
            ("dazibao sta", "status\n"),
            ("dazibao peers --state-dir run re", "remove\n"),
            ("dazibao run --message wall --po", "--port-map\n"),
            ("dazibao completions z", "zsh\n"),
        ] {
            assert_eq!(complete(shell, line), expected, "{shell}: {line}");
        }
    }
}
