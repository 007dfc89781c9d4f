//! The package, installed on a throw-away copy of this machine that has no network.

use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;
use testkit::stdout_of;

use crate::DIST;

/// Lays scratch layers over the system's folders, hides its service manager, and installs.
const INSTALL: &str = r#"
    mkdir layers && mount -n -t tmpfs layers layers && mount -n -t tmpfs run /run
    for folder in etc usr var; do
        mkdir layers/$folder layers/$folder.work
        mount -n -t overlay -o lowerdir=/$folder,upperdir=layers/$folder,workdir=layers/$folder.work \
            overlay /$folder
    done
    rm -rf /var/lib/dazibao /etc/dpkg/dpkg.cfg.d/*
    dpkg --purge dazibao >/dev/null 2>&1
    dpkg --no-triggers --install dazibao_*.deb >/dev/null
    export HOME=$PWD PATH=/usr/sbin:/usr/bin:/sbin:/bin
    unset XDG_STATE_HOME STATE_DIRECTORY
"#;

/// What systemd does with a unit, less the sandbox. `setting UNIT NAME` gives a setting's values,
/// and `execute UNIT COMMAND` replaces the shell with a command as the unit would run it.
const SYSTEMD: &str = r#"
    setting() { sed -n "s/^$2=-\?//p" /usr/lib/systemd/system/$1.service; }
    execute() {
        . $(setting $1 EnvironmentFile)
        variables=$(sed -n 's/^\([A-Z_]*\)=.*/\1="$\1"/p' $(setting $1 EnvironmentFile))
        eval exec env -i STATE_DIRECTORY=$state $variables setpriv --reuid $(setting $1 User) \
            --regid $(setting $1 Group) --clear-groups "$(echo "$2" | sed 's/\$\$/$/g')"
    }
    eventually() { timeout 60 sh -c "until $1; do sleep 0.1; done"; }
    state=/var/lib/$(setting dazibao StateDirectory)
    start_relay() {
        install -d -m $(setting dazibao StateDirectoryMode) -o dazibao -g dazibao $state
        execute dazibao "$(setting dazibao ExecStart)" &
        MAINPID=$!
        eventually 'dazibao status >/dev/null 2>&1'
    }
    ip link set lo up
"#;

/// The package, which is built once for all tests.
static PACKAGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let scratch = TempDir::new().unwrap();
    let mut build = Command::new(format!("{DIST}/build-deb"));
    build.args(["--binary", env!("CARGO_BIN_EXE_dazibao"), "--out"]).arg(scratch.path());
    let path = stdout_of(build.env("DPKG_DEB_COMPRESSOR_LEVEL", "0").output().unwrap());
    std::fs::read(path.trim_end()).unwrap()
});

/// Runs `script` once the package is installed, and returns what it prints.
fn with_package(script: &str) -> String {
    let scratch = TempDir::new().unwrap();
    std::fs::write(scratch.path().join("dazibao_test.deb"), &*PACKAGE).unwrap();
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "--net", "--pid", "--kill-child", "--mount-proc", "sh", "-ec"]);
    stdout_of(
        shell.arg([INSTALL, SYSTEMD, script].concat()).current_dir(&scratch).output().unwrap(),
    )
}

#[test]
#[ignore = "needs root and lintian"]
fn lintian_finds_nothing() {
    assert_eq!(with_package("lintian --allow-root --display-info --pedantic *.deb || true"), "");
}

#[test]
#[ignore = "needs root and dpkg"]
fn the_documents_have_what_they_link_to_a_changelog_and_the_linked_crates_licences() {
    let documents = with_package(
        r#"cd /usr/share/doc/dazibao
        for page in $(find . -name '*.md'); do
            for link in $(grep -o '](.[^)]*' $page | sed 's/^..//; s/#.*//; /:/d'); do
                ls -d $(dirname $page)/$link
            done
        done
        zcat changelog.gz | dpkg-parsechangelog --file - --show-field Version
        cat copyright"#,
    );
    let version = format!("\n{}\n", env!("CARGO_PKG_VERSION").replace('-', "~"));
    let links = ["docs/wall.png", "docs/../CHANGELOG.md", "/../../../docs/guide.md"];
    for expected in [links, ["\nargh 0.", "The Fuchsia Authors", ": Zlib ["]].concat() {
        assert!(documents.contains(expected), "no {expected:?}");
    }
    assert!(documents.contains(&version));
    for unlinked in ["\ntempfile ", "\nargh_derive ", "\ndefmt "] {
        assert!(!documents.contains(unlinked), "{unlinked:?}");
    }
}

#[test]
#[ignore = "needs root and dpkg"]
fn a_reload_applies_a_good_file_and_fails_on_a_bad_one() {
    let output = with_package(
        r#"reload() {
            setting dazibao ExecReload | while read -r command; do
                (execute dazibao "$(echo "$command" | sed "s/\${MAINPID}/$MAINPID/")") || exit
            done
        }
        echo 'DAZIBAO_OPTIONS="--peer 127.0.0.1:9"' >>/etc/default/dazibao
        start_relay
        echo "message = \"Bob's\"" >>/etc/dazibao/dazibao.toml
        reload
        eventually 'dazibao wall | grep -q Bob'
        echo 'pear = []' >>/etc/dazibao/dazibao.toml
        reload 2>&1 || echo refused
        dazibao peers
        dazibao stop && wait $MAINPID && setting dazibao Restart"#,
    );
    for expected in ["dazibao.toml", "pear", "refused", "127.0.0.1:9", "on-failure"] {
        assert!(output.contains(expected), "{output}");
    }
}

#[test]
#[ignore = "needs root and dpkg"]
fn the_service_reads_a_key_that_other_users_cannot() {
    let output = with_package(
        r#"dazibao keygen | install -m 640 -g dazibao /dev/stdin /etc/dazibao/keys
        echo 'key-file = "keys"' >>/etc/dazibao/dazibao.toml
        start_relay 2>log
        dazibao status --json | grep -o '"keys":1'
        setpriv --reuid nobody --regid nogroup --clear-groups test ! -r /etc/dazibao/keys
        grep -i 'warning' log || true"#,
    );
    assert_eq!(output, "\"keys\":1\n");
}

#[test]
#[ignore = "needs root and dpkg"]
fn each_shell_gets_its_completions() {
    with_package(
        "cd /usr/share
        dazibao completions bash | cmp - bash-completion/completions/dazibao
        dazibao completions zsh | cmp - zsh/vendor-completions/_dazibao
        dazibao completions fish | cmp - fish/vendor_completions.d/dazibao.fish",
    );
}

/// Earlier packages had the configuration as a conffile, with other comments.
#[test]
#[ignore = "needs root and dpkg"]
fn an_upgrade_keeps_the_operators_configuration_without_asking() {
    let output = with_package(
        "dpkg --no-triggers --purge dazibao >/dev/null
        dpkg-deb --raw-extract dazibao_*.deb earlier
        echo '# earlier' >earlier/etc/dazibao/dazibao.toml
        echo /etc/dazibao/dazibao.toml >>earlier/DEBIAN/conffiles
        dpkg-deb -Znone --build earlier >/dev/null
        dpkg --no-triggers --install earlier.deb >/dev/null
        echo 'rate = 5000' >>/etc/dazibao/dazibao.toml
        dpkg --no-triggers --install dazibao_*.deb </dev/null >/dev/null
        cat /etc/dazibao/dazibao.toml",
    );
    assert_eq!(output, "# earlier\nrate = 5000\n");
}

/// Changing one of these would have dpkg ask every operator who has edited theirs which one to keep,
/// and fail an upgrade that nobody attends.
#[test]
fn the_environment_files_are_as_they_were_released() {
    for (service, sum) in [
        ("dazibao", "59ddf74121e84f0dc445a48c30d2757726aed132"),
        ("dazibao-web", "2b9c9d8b692c34c4258a62bf1c92ab8f61c32c77"),
    ] {
        let file = std::fs::read(format!("{DIST}/{service}.default")).unwrap();
        assert_eq!(sha1_smol::Sha1::from(file).digest().to_string(), sum, "{service}");
    }
}

#[test]
#[ignore = "needs root, dpkg and systemd"]
fn a_removal_keeps_the_settings_and_which_services_are_enabled() {
    let output = with_package(
        "echo 'rate = 5000' >>/etc/dazibao/dazibao.toml
        systemctl --quiet disable dazibao
        systemctl --quiet enable dazibao-alert
        dpkg --no-triggers --remove dazibao >/dev/null
        dpkg --no-triggers --install dazibao_*.deb >/dev/null
        tail -n 1 /etc/dazibao/dazibao.toml
        systemctl is-enabled dazibao dazibao-web dazibao-alert",
    );
    assert_eq!(output, "rate = 5000\ndisabled\ndisabled\nenabled\n");
}

#[test]
#[ignore = "needs root, dpkg and systemd"]
fn the_page_is_off_until_it_is_enabled_and_then_finds_the_relay() {
    let output = with_package(
        r#"systemctl is-enabled dazibao dazibao-web || true
        systemctl --quiet enable dazibao-web
        dpkg --no-triggers --install dazibao_*.deb >/dev/null
        systemctl is-enabled dazibao-web

        start_relay
        dazibao post 'on the page' >/dev/null
        echo 'DAZIBAO_WEB_OPTIONS="--listen 127.0.0.1:8081"' >>/etc/default/dazibao-web
        execute dazibao-web "$(setting dazibao-web ExecStart)" &
        eventually "curl -s --noproxy '*' http://127.0.0.1:8081/wall.json | grep -o 'on the page'"

        dpkg --no-triggers --purge dazibao >/dev/null
        find /etc/systemd /etc/default -name 'dazibao*'"#,
    );
    assert_eq!(output, "enabled\ndisabled\nenabled\non the page\n");
}

#[test]
#[ignore = "needs root, dpkg and systemd"]
fn the_alerts_are_off_until_they_are_enabled_and_then_run_the_operators_line_in_secret() {
    let output = with_package(
        r#"systemctl is-enabled dazibao-alert || true
        start_relay
        dazibao post 'host=$(date) every=1s' >/dev/null
        echo "DAZIBAO_ALERT_COMMAND='echo \$DAZIBAO_NAME \$DAZIBAO_STATE'" >>/etc/default/dazibao-alert
        execute dazibao-alert "$(setting dazibao-alert ExecStart)" >told &
        eventually 'grep down told'
        grep -c DAZIBAO_NAME /proc/$!/cmdline || true
        stat -c %a /etc/default/dazibao-alert"#,
    );
    assert_eq!(output, "disabled\n$(date) down\n0\n600\n");
}

#[test]
#[ignore = "needs root, dpkg, man-db and systemd"]
fn systemd_finds_the_units_sound_and_hardened() {
    let complaints = with_package(
        "for unit in dazibao.service dazibao-web.service dazibao-alert.service; do
            systemd-analyze verify $unit 2>&1
            systemd-analyze security --offline=true --threshold=20 $unit >&2
        done
        for unit in dazibao-web dazibao-alert; do
            [ x$(setting $unit PrivateUsers) = xyes ] || echo $unit can look into the relay
        done",
    );
    assert_eq!(complaints, "");
}

#[test]
#[ignore = "needs root and dpkg"]
fn root_finds_the_service_without_flags_and_a_purge_keeps_its_identity() {
    let output = with_package(
        r#"unit=/etc/systemd/system/multi-user.target.wants/dazibao.service
        test -L $unit
        start_relay
        dazibao post 'from the service'
        dazibao wall
        setpriv --reuid nobody dazibao status 2>&1 || true
        kill $! && wait $!

        dpkg --no-triggers --purge dazibao
        test -s $state/identity
        for gone in /usr/bin/dazibao /etc/dazibao /etc/default/dazibao $unit; do
            test ! -e $gone -a ! -L $gone
        done"#,
    );
    for expected in ["from the service", "use sudo", "keeping this node's identity"] {
        assert!(output.contains(expected), "{output}");
    }
}
